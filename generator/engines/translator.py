"""A rendered model and its data as a matrix in working units.

The unit of a bundled variable is known. That of a user's own follows from the rows that it shares with known ones.
"""

from collections import defaultdict
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..ampl.language.statements import File
from ..ampl.rendering.forms import DATA_FILE, MODEL_FILE, Problem, market_problem
from ..ampl.rendering.library import Templates
from ..market.lp_builder import bundled_lp
from ..market.matrix import Matrix, Vector, families_of, is_used
from ..market.model import Market
from ..market.ranges import BUNDLED_PAIRS
from ..market.records import Index
from ..market.scale import Scale, power_of_two

Units = dict[str, float]
_KEPT = 5


def in_working_units(matrix: Matrix, scale: Scale) -> Matrix:
    if scale == Scale():
        return matrix
    # The market's objective is a rate, so that its duals are prices.
    objective = scale.money if matrix.maximise else scale.price * scale.power
    if scale.price == scale.power == 1:
        return replace(matrix, cost=matrix.cost / objective, offset=matrix.offset / objective)
    integers = dict.fromkeys(families_of(matrix.column_names[matrix.integer]), 1.0)
    return _rescaled(matrix, objective, scale.variables | integers, scale.limits | _pair_rows(scale))


def in_given_units(matrix: Matrix, units: Units) -> Matrix:
    """Return a matrix in the units that are given. `units` are of some variables, and under no name of the objective.
    All `Values` stay in the user's units."""
    known = units | dict.fromkeys(families_of(matrix.column_names[matrix.integer]), 1.0)
    scaled = _rescaled(matrix, known.pop(""), known, {})
    return replace(scaled, own_units=scaled.own_units | known)


def _rescaled(matrix: Matrix, objective: float, known_columns: Units, known_rows: Units) -> Matrix:
    """Return a matrix in working units. Each family's unit is known, or follows from those that are. Values of the
    known ones stay in working units."""
    column_families, row_families = families_of(matrix.column_names), families_of(matrix.row_names)
    columns, rows = _inferred(_entries(matrix, row_families, column_families), known_columns, known_rows)
    columns, rows = dict.fromkeys(column_families, 1.0) | columns, dict.fromkeys(row_families, 1.0) | rows
    by_column, by_row = _each(columns, column_families), _each(rows, row_families)
    a, units = sparse.csr_array(matrix.a, copy=True), sparse.diags_array(by_column)
    a.data *= by_column[a.indices] / np.repeat(by_row, np.diff(a.indptr))
    return replace(
        matrix,
        cost=matrix.cost * by_column / objective,
        offset=matrix.offset / objective,
        a=a,
        hessian=None if matrix.hessian is None else sparse.csr_array(units @ matrix.hessian @ units / objective),
        row_low=matrix.row_low / by_row,
        row_high=matrix.row_high / by_row,
        low=matrix.low / by_column,
        high=matrix.high / by_column,
        own_units={name: unit for name, unit in columns.items() if name not in known_columns},
        own_row_units={name: unit for name, unit in rows.items() if name not in known_rows},
        objective_unit=objective,
    )


def _pair_rows(scale: Scale) -> Units:
    limits, variables = scale.limits, scale.variables
    pairs = {pair: dual for pair, dual in BUNDLED_PAIRS.items() if dual in variables}
    slacks = {f"{pair}_slack_side": limits[dual.removesuffix("_dual")] for pair, dual in pairs.items()}
    return slacks | {f"{pair}_dual_side": variables[dual] for pair, dual in pairs.items()}


def _each(units: Units, families: NDArray[np.object_]) -> Vector:
    return np.array([units.get(family, 1.0) for family in families], dtype=float)


def _entries(matrix: Matrix, rows: NDArray[np.object_], columns: NDArray[np.object_]) -> dict[str, Units]:
    """Return, by family of rows and family of columns, the largest entry. Integer columns say nothing of units."""
    entries: dict[str, Units] = defaultdict(dict)
    at = matrix.a.tocoo()
    kept = ~matrix.integer[at.col] & (at.data != 0)
    for row, column, size in zip(rows[at.row[kept]], columns[at.col[kept]], np.abs(at.data[kept]), strict=True):
        entries[row][column] = max(entries[row].get(column, 0.0), size)
    return entries


def _inferred(entries: dict[str, Units], columns: Units, rows: Units) -> tuple[Units, Units]:
    """Infer the units that are not known. A row takes the unit of a variable that it holds with the factor 1, or else
    of its largest term."""
    columns, rows, count = dict(columns), dict(rows), -1
    while count != (count := len(columns) + len(rows)):
        for row, terms in entries.items():
            known = {column: size for column, size in terms.items() if column in columns}
            if row not in rows and known:
                plain = [columns[column] for column, size in known.items() if size == 1]
                rows[row] = plain[0] if plain else power_of_two(max(columns[c] * size for c, size in known.items()))
            if row in rows:
                columns |= {c: rows[row] / power_of_two(size) for c, size in terms.items() if c not in columns}
    return columns, rows


@lru_cache(maxsize=2)  # a step that has just looked at a problem often hands it to an engine
def translate(problem: Problem) -> Matrix:
    """Return a problem's matrix. A variable that stands in no row and costs nothing has no column."""
    from ..ampl.evaluator.generation import read_rendered  # a case that needs no text is solved without it

    model, data = File(MODEL_FILE, problem.model, problem.rendered.origins), File(DATA_FILE, problem.data)
    matrix = _without_idle_columns(read_rendered(model, data).linear(in_the_objective=False))
    return in_given_units(matrix, dict(problem.units)) if problem.units else in_working_units(matrix, problem.scale)


def _without_idle_columns(matrix: Matrix) -> Matrix:
    kept = is_used(matrix)
    return matrix if kept.all() else matrix.with_columns(np.flatnonzero(kept))


def market_matrix(
    templates: Templates, market: Market, offers: dict[Index, float] | None = None, with_company: bool = False
) -> Matrix:
    """Return the operator's LP. By default the company offers at cost. `with_company` adds its own limits, as if the
    operator knew them."""
    offers = market.offers_at_cost() if offers is None else offers
    return (
        translated_market(templates, market, offers, with_company)
        if templates.own
        else bundled_lp(market, offers, with_company)
    )


def translated_market(templates: Templates, market: Market, offers: dict[Index, float], with_company: bool) -> Matrix:
    """Return the operator's LP from its text, so that each row and column has its whole name."""
    if (key := (templates, with_company, *offers.items())) not in market.matrices:
        if len(market.matrices) >= _KEPT:
            market.matrices.clear()
        market.matrices[key] = translate(market_problem(templates, market, offers, with_company))
    matrix: Matrix = market.matrices[key]
    return matrix
