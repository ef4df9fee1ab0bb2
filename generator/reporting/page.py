"""The report of a solve, a clearing or an equilibrium."""

import logging
from collections.abc import Callable
from typing import Any

from ..auditing.findings import Audit, verdict
from ..errors import InputError
from ..results.result import Result, with_its_companies
from ..results.summary import ends_of_a_tie
from . import facts
from .charts import CHARTS, pictures, store_facts
from .facts import offer_tables
from .style import page

_MOST_HOURS = 168
_MOST_LISTED = 30  # units or lines; the result's tables have the rest
Content = Callable[[Result, int], dict[str, Any]]  # what a page shows of a result, with the hour that it draws


def report_html(result: Result, audit: Audit, hour: int | None, name: str, content: Content) -> str:
    """Return the page of that name, with what its `content` says of the result."""
    if audit.checks[0].status == "fail":
        raise InputError(f"The result is not whole: {audit.checks[0].where}.")
    if not audit.passed:
        logging.getLogger("pricemaker").warning("The result fails its audit, and the report says so.")
    result = with_its_companies(result)
    hour, case = facts.chosen_hour(result, hour), result.case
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
        **content(result, hour),
    )


def _of_one_outcome(result: Result, hour: int) -> dict[str, Any]:
    units, lines = facts.by_unit(result), facts.congested_lines(result)
    own = units[units["own"]]
    pivotal = result.market_power.query("pivotal == 1")["zone"].unique().tolist()
    listed = units.sort_values(["own", "withheld", "profit"], ascending=False).head(_MOST_LISTED).sort_index()
    borders = facts.borders(result).to_dict("records") if len(result.interconnector_flows) else []
    absent = {"borders": not borders, "power": "lerner_index" not in result.periods}
    absent |= {"storage": result.storage_levels.empty, "withheld": own.empty}
    return {
        "charts": pictures(CHARTS, result, hour, absent),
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
    } | store_facts(result)


def outcome_page(result: Result, audit: Audit, hour: int | None = None) -> str:
    return report_html(result, audit, hour, "report", _of_one_outcome)
