"""The audit of a result's model.mod and data.dat, once they are no longer those that the solve wrote."""

import math
from dataclasses import replace
from functools import partial

from ...ampl.evaluator.limits import file_of
from ...ampl.rendering.forms import DATA_FILE, MODEL_FILE
from ...ampl.rendering.library import Templates
from ...ampl.scripts.reading import Source, model_of, run
from ...edits.analysis import analyse
from ...errors import InputError
from ...market.from_case import market_of
from ...market.records import converted
from ...results.export import exported
from ...results.result import Result
from ...runtime.deadline import Deadline
from ...solving.case_market import linear_market
from ...solving.clearing import point_at
from ..edited import values_in
from ..findings import Check
from .model import single_level
from .verdict import Truth, verdict_on

SECONDS = 120
NAME = "model.mod as edited"


def check_of_the_files(result: Result, truth: Truth, deadline: Deadline) -> Check:
    try:
        text, data = (file_of(name, result.files.get(name, "")) for name in (MODEL_FILE, DATA_FILE))
        source = Source(text, data=[data])
        model = replace(model_of(source, run(source, deadline), deadline, truth.market.matrix.columns), notes=[])
        found = verdict_on(single_level(model, deadline), truth, deadline)
    except InputError as error:
        return Check(NAME, "fail", None, str(error))
    said = " ".join(
        [f"model.mod or data.dat has changed since the solve. Its verdict is {found.verdict}.", *found.findings]
    )
    return Check(NAME, "pass" if found.passed else "fail", None, said)


def truth_of_a_case(result: Result) -> Truth | None:
    """The result's own answer and bound. None unless its model is a linear market."""
    templates, market = Templates(tuple(result.templates.items())), market_of(result.case)
    if not analyse(templates, market, "mpec").is_a_linear_market:
        return None
    linear, money = linear_market(templates, market), market.scale.money
    if (point := point_at(linear, linear.matrix.vector(values_in(linear.matrix, result, market)))) is None:
        return None
    units = (market if result.summary.get("big_m") else exported(templates, market)).scale.variables
    to_text, from_text = (
        partial(converted, factors={n: unit**power for n, unit in units.items()}) for power in (1, -1)
    )
    return Truth(linear, point, math.inf if result.bound is None else result.bound / money, money, to_text, from_text)
