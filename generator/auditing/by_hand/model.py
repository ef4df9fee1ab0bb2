"""A single-level model as a matrix, of which nothing is known but that it keeps the names of the market's variables."""

from dataclasses import dataclass, replace

import numpy as np

from ...ampl.engines.highs import LinearProgram, MipResult, polish, solve_without_leaks
from ...ampl.foreign.model import Model
from ...ampl.foreign.size import roots_of, translated
from ...ampl.foreign.statements import Datum
from ...ampl.language.parser import Chain, Statement, written
from ...ampl.language.tree import ZERO, names_in, operation
from ...ampl.rendering.everyday import restated
from ...errors import InputError
from ...market.matrix import Matrix, Vector
from ...runtime.deadline import Deadline

GAP = 1e-7


@dataclass(frozen=True)
class SingleLevel:
    """`matrix` maximises the profit. `pairs` name its complementarity constraints, if it states any as such."""

    model: Model
    matrix: Matrix
    pairs: list[str]

    def solve(self, matrix: Matrix, deadline: Deadline, gap: float = GAP) -> MipResult:
        """Of this model or of one made from it. The point is exact: no tolerance leaks through a big-M."""
        if not self.pairs:
            found = solve_without_leaks(matrix, gap, deadline, None)
            return replace(found, x=None if found.x is None else polish(matrix, found.x))
        from ...ampl.engines.scip import solve_with_scip  # slow to import, and seldom needed

        found = solve_with_scip(matrix, self.pairs, gap, deadline)
        return replace(found, x=None if found.x is None else self._with_its_pattern(matrix, found.x))

    def _with_its_pattern(self, matrix: Matrix, x: Vector) -> Vector | None:
        (slacks, duals), sides, row_high = (
            map(np.array, matrix.pair_rows(self.pairs)),
            matrix.a @ x - matrix.row_low,
            matrix.row_high.copy(),
        )
        zero = np.where(sides[slacks] <= sides[duals], slacks, duals).astype(int)
        row_high[zero] = matrix.row_low[zero]
        return polish(replace(matrix, row_high=row_high), x)

    def is_unbounded(self, deadline: Deadline) -> bool:
        anywhere = self.solve(replace(self.matrix, cost=0 * self.matrix.cost), deadline).x
        lp = (
            LinearProgram(self.matrix.fixing(self.matrix.integer, np.round(anywhere)))
            if anywhere is not None and not self.pairs
            else None
        )
        return lp is not None and not lp.solve() and lp.unbounded


def single_level(model: Model, deadline: Deadline) -> SingleLevel:
    pairs = [item.name for item in model.items if len(item.chains) > 1]

    def opened(statement: Statement, _: object) -> list[Statement]:
        if statement.name not in pairs:
            return [statement]
        if any(chain.relations not in ((">=",), ("<=",)) for chain in statement.chains):
            raise InputError(f"{model.where(statement.name)}: write each side of {statement.name} as one inequality.")
        sides = (
            operation("-", *(chain.sides if chain.relations == (">=",) else chain.sides[::-1]))
            for chain in statement.chains
        )
        return [
            statement._replace(name=f"{statement.name}_{word}_side", chains=(Chain((side, ZERO), (">=",)),))
            for word, side in zip(("slack", "dual"), sides, strict=True)
        ]

    matrix = translated(
        replace(model, text=restated(model.text, opened)).with_finite_limits().problem("bigm"), deadline
    )
    if not matrix.maximise:
        matrix = replace(matrix, maximise=True, cost=-matrix.cost, offset=-matrix.offset)
        model = replace(
            model, notes=[*model.notes, f"{model.file} minimises, so its objective is taken as minus the profit."]
        )
    return SingleLevel(model, matrix, pairs)


def with_shared_data(model: Model, other: Model, data: list[Datum]) -> Model:
    """Two models read the same data, and each may lack a set or a parameter that the data give to the other."""
    declared, given = {item.name for item in model.items}, {name for datum in model.data for name in datum.names}
    computed = {item.name for item in model.items if any(word == ":=" for word, _ in item.statement.attributes)}
    data = [datum for datum in data if datum.names.isdisjoint(given | computed)]
    wanted, lacking = {name for datum in data for name in datum.names}, list[str]()
    for item in reversed(other.items):
        if item.name in wanted - declared and item.kind in ("set", "parameter"):
            wanted |= names_in(*roots_of(item))
            lacking.insert(0, written(item.statement))
    return replace(model.with_lines(lacking, other.file) if lacking else model, data=data + model.data)
