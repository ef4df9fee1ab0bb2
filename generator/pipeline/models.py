"""The model of a case in a given form, for `render` and `describe`."""

import logging

from ..ampl.rendering.forms import Problem, market_problem, mpec_problem
from ..ampl.rendering.library import Templates
from ..case.case import Case
from ..case.scenarios import first_scenario
from ..defaults import GAP
from ..engines.choice import EmbeddedEngine
from ..engines.translator import translate
from ..results.export import export_of, exported
from ..runtime.notes import warn
from ..solving import effort
from ..solving.horizon import Horizon
from ..solving.subproblem import Task
from .arguments import audited_edits, market_for

log = logging.getLogger("pricemaker")


def problem_for(case: Case, form: str, templates: Templates, cores: int, big_m: float | None = None) -> Problem:
    market = market_for(first_scenario(case), templates)
    if form == "market":
        if len(case.scenarios):
            warn("The market form holds one scenario. This is the first.")
        problem = market_problem(templates, market, market.offers_at_cost())
    elif form == "mpec":
        problem = mpec_problem(templates, exported(templates, market))
    else:
        edits = audited_edits(templates, market, form)
        task = Task(
            templates, edits, edits.usable_form(form), EmbeddedEngine(most_nodes=effort.NODES_IN_A_RENDER), GAP, big_m
        )
        export = export_of(task, market, Horizon(task, market, cores, None).prove())
        problem, ranges = export.problem(), export.proved
        if ranges is not None and ranges.assumed:
            warn(f"No bound could be proved for {', '.join(sorted(ranges.assumed))}, so the model assumes one.")
    return readable(templates, problem)


def readable(templates: Templates, problem: Problem) -> Problem:
    """Return the problem once it has been translated, so that a slip in a user's template shows now."""
    if templates.own:
        translate(problem.opened or problem)
    return problem
