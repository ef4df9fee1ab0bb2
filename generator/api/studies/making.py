"""The library's way to a case with scenarios."""

import numbers
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from ...case.case import Case
from ...case.importers.drawing import drawn
from ...case.importers.past_days import from_days
from ...case.new_cases import named_after, save_case
from ...case.schema import MOST_SCENARIOS
from ...defaults import AVAILABILITY_ERROR, DEMAND_ERROR, OUTAGE_RATE, PRICE_ERROR, SCENARIO_COUNT
from ...errors import InputError, check_number, check_path, check_type
from ..arguments import CaseSource, PathLike, as_case


def scenarios(
    cases: CaseSource | Sequence[CaseSource],
    *,
    count: int | None = None,
    seed: int | None = None,
    demand_error: float | None = None,
    price_error: float | None = None,
    outage_rate: float | None = None,
    availability_error: float | None = None,
    out: PathLike | None = None,
    force: bool = False,
    without: Sequence[str] | str | None = None,
) -> Case:
    """A case with scenarios: drawn around one forecast, or one for each of several past days.

    Args:
        cases: The forecast, or the days. The company's units are those of the first.
        count: How many to draw. By default 50.
        seed: The same seed draws the same scenarios. By default 0.
        demand_error, price_error, availability_error: Standard deviations, as shares, of all demand, of each rival's
            prices, and of each rival's availability. By default 0.03, 0.05 and 0.1.
        outage_rate: The chance that a rival's unit is out. By default 0.03.
        out: A new folder or workbook to write the case to.
        force: Replace a case that is there already.
        without: What may be left out of later days, such as `other-lines`. A refusal gives the names.

    Example:
        >>> len(pricemaker.scenarios("three-bus", count=5, seed=1).scenarios)
        5
    """
    check_path("out", out)
    check_type("cases", cases, Case | os.PathLike | Iterable, "a case or a list of cases")
    shares = {"demand_error": demand_error, "price_error": price_error, "outage_rate": outage_rate}
    shares["availability_error"] = availability_error
    for name, share in shares.items():
        check_number(name, share, at_least=0, at_most=1)
    for name, whole, least, most in (("count", count, 1, MOST_SCENARIOS), ("seed", seed, 0, 1e15)):
        check_type(name, whole, numbers.Integral | None, "a whole number")
        check_number(name, whole, at_least=least, at_most=most)
    days = [as_case(source) for source in ([cases] if isinstance(cases, Case | str | os.PathLike) else cases)]
    if len(days) == 1:
        usual = (DEMAND_ERROR, PRICE_ERROR, OUTAGE_RATE, AVAILABILITY_ERROR)
        errors = (default if share is None else share for share, default in zip(shares.values(), usual, strict=True))
        case = drawn(days[0], count or SCENARIO_COUNT, seed or 0, *errors)
    elif given := [name for name, value in (shares | {"count": count, "seed": seed}).items() if value is not None]:
        raise InputError(f"{given[0]}: it is for drawing around one forecast, and past days are taken as they are.")
    elif days:
        case = from_days(days, without)
    else:
        raise InputError("cases: give at least one.")
    if out is not None:
        case = named_after(case, Path(out))
        save_case(case, out, force)
    return case
