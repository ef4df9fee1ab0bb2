"""The report of a solve, a clearing or an equilibrium."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from ..auditing.findings import Audit, verdict
from ..case.case import acting_as_one
from ..equilibria.page import EQUILIBRIUM_CHARTS, equilibrium_facts
from ..results.remarks import ends_of_a_tie
from ..results.result import Result, is_of_several_companies
from ..stochastic.page import SCENARIO_CHARTS, STRATEGIES, foresight_is_finished, strategies
from . import facts
from .charts import CHARTS, chart, store_facts
from .facts import offer_tables
from .style import page, svg

_MOST_HOURS = 168
_MOST_LISTED = 30  # units or lines; the result's tables have the rest


def _svg(result: Result, name: str, hour: int) -> Markup:
    return svg(chart(result, name, hour=hour), name)


def report_html(result: Result, audit: Audit, hour: int | None) -> str:
    if not is_of_several_companies(result) and "strategic" in result.summary:
        result = replace(result, case=acting_as_one(result.case, result.summary["strategic"]))
    hour, case = facts.chosen_hour(result, hour), result.case
    if is_of_several_companies(result):
        name, content = "equilibrium", _of_several_companies(result, hour)
    elif "scenario" in result.periods:
        name, content = "scenarios", _of_scenarios(result, hour) | store_facts(result)
    else:
        name, content = "report", _of_one_outcome(result, hour) | store_facts(result)
    tie, tie_at_cost = ends_of_a_tie(result)
    return page(
        name,
        title=case.name,
        company=", ".join(result.summary.get("strategic", ())) or case.strategic_owner,
        currency=facts.after_a_figure(case.currency),
        result=result,
        case=case,
        summary=result.summary,
        cleared=result.summary.get("form") == "market",
        tie=tie,
        tie_at_cost=tie_at_cost,
        audit=audit,
        verdict=verdict(len(audit.checks), len(audit.skipped)),
        hour=hour,
        word=facts.period_word(case),
        **content,
    )


def _of_several_companies(result: Result, hour: int) -> dict[str, Any]:
    absent = {"withheld": not result.companies["withheld_mwh"].any(), "prices": result.prices["bus"].nunique() < 2}
    shown = [name for name in (*EQUILIBRIUM_CHARTS, "prices") if not absent.get(name)]
    return {"charts": {name: _svg(result, name, hour) for name in shown}} | equilibrium_facts(result)


def _of_scenarios(result: Result, hour: int) -> dict[str, Any]:
    table = result.scenario_profits
    is_held_out = table.get("held_out", 0 * table["profit"]) > 0

    def mean(rows: pd.DataFrame, column: str) -> float | None:
        return float(np.average(rows[column], weights=rows["probability"])) if len(rows) else None

    return {
        "charts": {
            name: _svg(result, name, hour)
            for name in SCENARIO_CHARTS
            if name != "storage" or len(result.storage_levels)
        },
        "compared": [
            {"label": STRATEGIES[column], "worst": table[column].min(), "best": table[column].max()}
            | {"mean": mean(table[~is_held_out], column), "held_out": mean(table[is_held_out], column)}
            for column in strategies(result)
        ],
        "foreseen": foresight_is_finished(result),
        "submission": offer_tables(result.offers),
    }


def _of_one_outcome(result: Result, hour: int) -> dict[str, Any]:
    units, lines = facts.by_unit(result), facts.congested_lines(result)
    own = units[units["own"]]
    pivotal = result.market_power.query("pivotal == 1")["zone"].unique().tolist()
    listed = units.sort_values(["own", "withheld", "profit"], ascending=False).head(_MOST_LISTED).sort_index()
    borders = facts.borders(result).to_dict("records") if len(result.interconnector_flows) else []
    absent = {"borders": not borders, "power": "lerner_index" not in result.periods}
    absent |= {"storage": result.storage_levels.empty, "withheld": own.empty}
    return {
        "charts": {name: _svg(result, name, hour) for name in CHARTS if not absent.get(name)},
        "borders": borders,
        "contracts": facts.contracts(result).to_dict("records"),
        "pivotal": int(result.periods["pivotal"].sum()) if "pivotal" in result.periods else 0,
        "pivotal_zones": pivotal[:_MOST_LISTED] * (result.market_power["zone"].nunique() > 1),
        "periods": result.periods.head(_MOST_HOURS).to_dict("records"),
        "units": listed.to_dict("records"),
        "unit_count": len(units),
        "withheld": own["withheld"].sum(),
        "most_withheld": own[own["withheld"] > 0.05].nlargest(3, "withheld")["unit"].tolist(),
        "has_weather": bool(units["variable"].any()),
        "has_water": bool(units["energy_limit"].notna().any()),
        "submission": offer_tables(result.offers, facts.traded(result)),
        "lines": lines.head(_MOST_LISTED).to_dict("records"),
        "line_count": len(lines),
        "surplus": result.surplus.to_dict("records"),
        "payments": facts.payments(result).to_dict("records"),
        "big_m": result.big_m.to_dict("records"),
    }
