"""What is wrong or doubtful in the starts and stable outputs of units."""

from ...errors import InputError, quoted
from .. import views
from ..schema import COMMITMENT_COLUMNS
from ..tables.grid import Problems, place
from ..tables.rows import Rows

_ROUNDING = 1e-9


def check_plants(case: views.Tables, rows: Rows, problems: Problems) -> None:
    if not any(any(rows.values(name)) for name in COMMITMENT_COLUMNS):
        return
    units, errors = views.units_as_stated(case).assign(row=rows.numbers), []
    stated = units[list(COMMITMENT_COLUMNS)] > 0
    rivals = units.index[stated.any(axis=1) & ~units["own"]]
    for at in rivals[:1]:
        more = f" The same holds for {len(rivals) - 1} more units." * (len(rivals) > 1)
        problems.warnings.append(
            f"{place(rows.source, rows.numbers[at], str(stated.loc[at].idxmax()))}: unit {quoted(units['unit'][at])} "
            f"is a rival's, and the operator commits no units, so this is not used.{more}"
        )
    sizes = views.in_every_period(case.supply, case.periods)
    capacity = sizes.groupby(["unit", "period"])["quantity"].sum().groupby("unit").max()
    for unit in units[units["own"]].to_dict("records"):
        name, stable, initial = quoted(unit["unit"]), unit["min_stable_output"], unit["initial_output"]
        if 0 < (most := capacity.get(unit["unit"], 0.0)) < stable * (1 - _ROUNDING):
            errors.append(
                f"{place(rows.source, unit['row'], 'min_stable_output')}: unit {name} has {most:g} MW, and could "
                f"never give {stable:g}."
            )
        if 0 < initial < stable * (1 - _ROUNDING):
            errors.append(
                f"{place(rows.source, unit['row'], 'initial_output')}: unit {name} gives 0 MW or at least its "
                f"min_stable_output of {stable:g}, and not {initial:g}."
            )
    if errors:
        raise InputError(*errors)
