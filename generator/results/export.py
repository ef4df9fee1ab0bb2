"""The three AMPL files of the whole horizon."""

from ..ampl.edits.analysis import reduced
from ..ampl.engines.solver_options import solver_options
from ..ampl.rendering.checksums import with_checksums
from ..ampl.rendering.forms import DATA_FILE, MODEL_FILE, RUN_FILE, Problem, declared_parameters, model_text
from ..ampl.rendering.library import Templates
from ..market.model import Market
from ..market.ranges import Ranges, merge_ranges
from ..solving.bounds.neighbourhood import ranges_near
from ..solving.formulations import formulate, is_pinned
from ..solving.subproblem import Subproblem
from ..solving.task import Task

_BAND_AROUND_AN_OPTIMUM = 0.01  # of the mean price: it leaves a solver few binaries, and room for its tolerances


def exported(templates: Templates, market: Market) -> Market:
    """A user's templates may hold numbers of unknown units, so their files keep the user's."""
    return market if templates.own else market.stated_for_export()


def whole_problem(task: Task, market: Market, subproblems: list[Subproblem]) -> tuple[Problem, Ranges | None]:
    """The problem to export, and the ranges under which the subproblems were solved.

    The tight form leaves out the links that cannot bind. The other forms keep all of the paper's model.
    """
    ranges = (
        None
        if task.form == "mpec"
        else merge_ranges(subproblem.ranges for subproblem in subproblems if subproblem.ranges)
    )
    market = exported(task.templates, market) if task.big_m is None else market
    if ranges is None:
        return formulate(task, market, ranges)[1], ranges
    if task.form == "tight":
        market = reduced(market, task.edits)
        for index in ((t, u) for t in market.periods for u in market.linked_units):
            ranges["link_value"].setdefault(index, (0.0, 0.0))  # in a subproblem that does not link this unit
    pinned = [
        subproblem
        for subproblem in subproblems
        if is_pinned(task, subproblem, len(subproblems) == 1) and subproblem.closed(task.gap)
    ]
    near = (
        ranges_near(s.market, s.ranges, s.best.values, _BAND_AROUND_AN_OPTIMUM) for s in pinned if s.ranges and s.best
    )
    pairs = model_text(task.templates, "mpec", "open", market.features).pairs
    for pair in (pair for pair in pairs if pair.name not in ranges.pairs):
        if slacks := task.edits.idle.get(pair.dual.removesuffix("_dual")):
            ranges.pairs[pair.name] = {index: (slack, 0.0) for index, slack in slacks.items()}
    problem = formulate(task, market, merge_ranges([ranges, *near]))[1]
    return with_checksums(
        task.templates, problem, market, [t for subproblem in pinned for t in subproblem.market.periods]
    ), ranges


def ampl_files(templates: Templates, problem: Problem, solver: str | None, gap: float) -> dict[str, str]:
    solver = solver or ("scip" if problem.form == "mpec" else "highs")
    options = "" if problem.form == "market" else solver_options(solver, gap)
    rescaled = "price_unit" in declared_parameters(problem.model)
    switches = {"rescaled": rescaled, "scenarios": "scenario_of" in declared_parameters(problem.model)}
    run = templates.text(f"{RUN_FILE}.j2", form=problem.form, solver=solver, solver_options=options, **switches)
    return {MODEL_FILE: problem.model, DATA_FILE: problem.data, RUN_FILE: run}
