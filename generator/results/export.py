"""The three AMPL files of the whole horizon."""

from typing import NamedTuple

from ..ampl.rendering.checksums import with_checksums
from ..ampl.rendering.forms import (
    DATA_FILE,
    MODEL_FILE,
    RUN_FILE,
    Problem,
    declared_parameters,
    model_text,
    with_sizes_as_rendered,
)
from ..ampl.rendering.library import Pair, Templates
from ..edits.analysis import reduced
from ..engines.interface import solver_options
from ..market.model import Market
from ..market.ranges import Ranges, merge_ranges
from ..solving.bounds.neighbourhood import ranges_near
from ..solving.formulations import formulate, is_pinned
from ..solving.subproblem import Subproblem, Task

_BAND_AROUND_AN_OPTIMUM = 0.01  # of the mean price: it leaves a solver few binaries, and room for its tolerances


def exported(templates: Templates, market: Market) -> Market:
    """A user's templates may hold numbers of unknown units, so their files keep the user's."""
    return market if templates.own else market.stated_for_export()


class Export(NamedTuple):
    """What the files of the whole horizon need of its subproblems. That is little enough to send to a worker."""

    task: Task
    market: Market
    proved: Ranges | None  # those under which the subproblems were solved
    near: Ranges  # those drawn close around an optimum
    pinned: list[int]  # their periods

    def problem(self) -> Problem:
        if self.proved is None:
            return formulate(self.task, self.market, None)[1]
        templates = self.task.templates
        problem = formulate(self.task, self.market, merge_ranges([self.proved, self.near]))[1]
        return with_checksums(templates, problem, with_sizes_as_rendered(templates, self.market), self.pinned)

    def written(self) -> "Written":
        problem, task = self.problem(), self.task
        return Written(ampl_files(task.templates, problem, task.engine.solver, task.gap), problem.pairs, self.proved)


class Written(NamedTuple):
    files: dict[str, str]
    pairs: tuple[Pair, ...]
    proved: Ranges | None


def export_of(task: Task, market: Market, subproblems: list[Subproblem]) -> Export:
    """The tight form leaves out the links that cannot bind. The other forms keep all of the paper's model."""
    market = exported(task.templates, market) if task.big_m is None else market
    if task.form == "mpec":
        return Export(task, market, None, Ranges(), [])
    ranges = merge_ranges(subproblem.ranges for subproblem in subproblems if subproblem.ranges)
    if task.form == "tight":
        market = reduced(market, task.edits)
        for index in market.in_every_period(market.linked_units):
            ranges["link_value"].setdefault(index, (0.0, 0.0))  # in a subproblem that does not link this unit
    for pair in model_text(task.templates, "mpec", "open", market.features).pairs if task.edits.idle else ():
        if pair.name not in ranges.pairs and (slacks := task.edits.idle.get(pair.dual.removesuffix("_dual"))):
            ranges.pairs[pair.name] = {index: (slack, 0.0) for index, slack in slacks.items()}
    pinned = [s for s in subproblems if is_pinned(task, s, len(subproblems) == 1) and s.closed(task.gap)]
    near = merge_ranges(
        ranges_near(s.market, s.ranges, s.best.values, _BAND_AROUND_AN_OPTIMUM) for s in pinned if s.ranges and s.best
    )
    return Export(task, market, ranges, near, [t for subproblem in pinned for t in subproblem.market.periods])


def files_of_each(exports: dict[str, Export]) -> dict[str, dict[str, str]]:
    return {name: export.written().files for name, export in exports.items()}


def ampl_files(templates: Templates, problem: Problem, solver: str | None, gap: float) -> dict[str, str]:
    solver = solver or ("scip" if problem.form == "mpec" else "highs")
    options = "" if problem.form == "market" else solver_options(solver, gap)
    rescaled = "price_unit" in declared_parameters(problem.model)
    switches = {"rescaled": rescaled, "scenarios": "scenario_of" in declared_parameters(problem.model)}
    run = templates.text(f"{RUN_FILE}.j2", form=problem.form, solver=solver, solver_options=options, **switches)
    return {MODEL_FILE: problem.model, DATA_FILE: problem.data, RUN_FILE: run}
