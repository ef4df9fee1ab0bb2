"""The library's `offer`: past days in, one submission out."""

import datetime as dt
import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ..ampl.rendering.forms import products_of
from ..ampl.rendering.library import Templates
from ..case import views
from ..case.case import Case, with_tables
from ..case.schema import COMMITMENT_COLUMNS
from ..defaults import MAX_STEPS, QUANTITY_TICK, TIME_LIMIT
from ..errors import InputError, NoDispatch, check_progress, keeps_warnings, quoted, warn, with_warnings
from ..market.from_case import case_scale, market_of
from ..market.model import Market
from ..pipeline.run import SECONDS_FOR_THE_CHARTS, CaseSource, PathLike, check_run_options, job_count, store_page
from ..results.targets import SUMMARY_FILE, Origin, claim
from ..runtime.deadline import Deadline, stopping_on_signals
from ..runtime.workers import Workers, worth_starting
from ..solving.case_clearing import CaseClearing
from ..solving.one_price import residual_demand
from ..solving.subproblem import Task
from ..stochastic.curves import CORNER_MARGIN_MW, Rules, offerers, rules_under_edits
from ..stochastic.scenario_model import rules_of
from ..stochastic.solving import task_for_submissions
from .choice import Choice, OnTrials, Planned, choose
from .curve_table import CurvesSource
from .curves import Zones
from .day import Day, day_to_come, of_length, standing_for
from .fleet import buses_of, check_fleet, fleet_of_all, plants_at_midnight, with_fleet, with_simple_bids
from .outlook import Forecast, Outlook, Past
from .preparing import Beside, Days, PastDay, forecast_for, given_fleet, history_of
from .results import OFFER_FILES, Offer, for_delivery, gain_if_deeper, offer_of, plan_table, save, with_history


class Offered(NamedTuple):
    result: Offer
    planned: Planned
    outlook: Outlook
    forecast: Forecast | None  # in working units


@keeps_warnings
def offer(
    days: Days,
    *,
    fleet: CaseSource | None = None,
    own_offers: CurvesSource | None = None,
    time_limit: float | None = TIME_LIMIT,
    jobs: int | None = None,
    out: PathLike | None = None,
    report: bool = False,
    running_totals: bool | None = None,
    progress: Callable[[int, int], None] | None = None,
    templates: PathLike | None = None,
    forecast: CurvesSource | None = None,
    prices: CurvesSource | None = None,
    sensitivities: CurvesSource | None = None,
    date: dt.date | str | None = None,
    force: bool = False,
    zones: Zones = None,
    time_zone: str | None = None,
) -> Offer:
    """Find offers for the day after these, with the gain to expect of them.

    Args:
        days: Oldest first: cases, a folder of them, a case of several days, a table of curves, or an exchange's files.
        fleet: A case with the company's units, costs, contracts and settings. By default the one that all days have.
        own_offers: A table of the company's past offers, to take out of the days' curves. "none" says that the fleet
            is not in them. Curves need one or the other.
        zones: For curves of several zones: "merged" for one price, or "own" for the fleet's zone alone.
        time_limit, jobs, out, report, force: As in `solve`.
        running_totals: Whether a table's quantities are running totals. By default its header or its data decide.
        progress: Called with the number of periods in which the methods have been tried, and of all periods.
        templates: As in `solve`. Every method is then tried in the market that they state.
        forecast: A table of expected prices, for the day to come and the past days. It steers starts and stores.
        prices: The published prices, to check the curves by.
        sensitivities: The exchange's prices with more or less demand. The market is then taken to be that deep.
        date: The day of delivery. By default the one after the last.
        time_zone: The market's, such as "Europe/Madrid". It is asked for if the day's length depends on it.

    Example:
        >>> pricemaker.offer("history").summary["expected_gain"] > 0
        True
    """
    started, cores = time.monotonic(), job_count(jobs)
    check_run_options(time_limit, out, report, force)
    check_progress(progress)
    given, sources = given_fleet(fleet), Templates.from_folder(templates)
    beside = Beside(own_offers, running_totals, prices, sensitivities, forecast, zones)
    history = history_of(days, given, beside, bool(sources.own))
    past = [each.day for each in history.days]
    to_come = day_to_come(past, with_usual_rules(history.fleet or _fleet_for_tomorrow(past)), date, time_zone)
    company = to_come.case
    if out is not None:
        inputs = own_offers, templates, forecast, prices, sensitivities
        claim(Path(out), Origin("offer", company.strategic_owner), [SUMMARY_FILE, *OFFER_FILES], inputs, force)
    expected = history.forecasts and forecast_for(to_come, history.forecasts, buses_of(company))
    if history.forecasts and not expected:
        raise InputError(f"{history.forecasts.name}: it has no rows for {to_come.name}, which the offers are for.")
    deadline = Deadline(started + (time_limit or math.inf) - SECONDS_FOR_THE_CHARTS * report)
    with stopping_on_signals():
        offered = offers_from(history.days, company, expected or None, sources, cores, deadline, progress)
        plan = plan_table(company, *offered[1:], not deadline.expired)
        deeper = (
            None if history.about["has_hidden_depth"] else gain_if_deeper(offered.outlook, offered.planned, deadline)
        )
    result = for_delivery(offered.result, plan, to_come.date)
    midnight = plants_at_midnight(company, plan)
    summary = with_history(result.summary | {"gain_if_deeper": deeper} | midnight, history.about, history.alarms)
    warn(*_unstated_first_outputs(company))
    result = replace(result, summary=with_warnings(summary) | {"seconds": round(time.monotonic() - started, 3)})
    if out is not None:
        save(result, Path(out))
    if out is not None and report:
        from .pages import offer_html  # matplotlib is slow to import

        store_page(offer_html(result, company, offered.outlook.past), Path(out))
    return result


def _fleet_for_tomorrow(days: list[Day]) -> Case:
    fleet = fleet_of_all(days)
    check_fleet(fleet, days)
    return with_simple_bids(fleet)


def _unstated_first_outputs(fleet: Case) -> list[str]:
    plants = views.plants(fleet)
    is_bound = (plants[list(COMMITMENT_COLUMNS)] > 0).any(axis=1) | (plants[["ramp_up", "ramp_down"]] < math.inf).any(
        axis=1
    )
    names = ", ".join(map(quoted, plants.loc[is_bound & plants["initial_output"].isna(), "unit"]))
    note = f"With no initial_output, these are taken to be off before the day, with no ramp into it: {names}."
    return [note] if names else []


def with_usual_rules(fleet: Case) -> Case:
    rules = {"max_steps": fleet.max_steps or MAX_STEPS, "quantity_tick": fleet.quantity_tick or QUANTITY_TICK}
    return with_tables(fleet, {}, fleet.times, format=max(fleet.format, 2), **rules)


def offers_from(
    past: list[PastDay],
    fleet: Case,
    forecast: Forecast | None,
    templates: Templates,
    cores: int,
    deadline: Deadline,
    progress: OnTrials | None = None,
) -> Offered:
    """Make offers from past days. All that is known of the day to come is the `fleet`, and perhaps a `forecast`."""
    days, (fleet, of_the_limits) = [each.day for each in past], _with_its_own_limits(fleet)
    cases = [with_fleet(of_length(day.case, fleet.periods, day.name), fleet) for day in days]
    scale = case_scale(cases[-1])
    markets = [market_of(case, scale) for case in cases]
    task = task_for_submissions(templates, markets, cores)
    rules = rules_under_edits(task, markets, rules_of(fleet, markets[0]))
    _check_forced_outputs(markets[0], rules)
    outlook = Outlook(task, _in_working_units(past, markets))
    forecast = forecast and {bus: prices / scale.price for bus, prices in forecast.items()}
    with Workers(worth_starting(cores, sum(market.block_count for market in markets))) as workers:
        try:
            planned = choose(outlook, forecast, rules, workers, deadline, progress or (lambda done, total: None))
        except (InputError, NoDispatch):
            _name_the_day_that_cannot_be_cleared(days, markets, task.templates)
            raise
    result = offer_of(fleet, outlook, [day.name for day in days], planned, forecast is not None)
    if exchange := days[-1].exchange:  # unlike an offer_cap, its cap does not oblige the company to offer all
        highest = round(math.floor(exchange.cap / fleet.offer_tick + 1e-6) * fleet.offer_tick, 9)
        result = replace(result, offers=result.offers.assign(price=result.offers["price"].clip(upper=highest)))
    notes = [*_notes_on_edits(task, markets[0], planned.choice), *of_the_limits, *result.summary["notes"]]
    of_templates = {"templates": [name for name, _ in templates.own]} if templates.own else {}
    return Offered(
        replace(result, summary=result.summary | of_templates | {"notes": notes}), planned, outlook, forecast
    )


def _with_its_own_limits(fleet: Case) -> tuple[Case, list[str]]:
    """Return the fleet and any note. No operator starts a unit, so once a fleet has starts, its offers keep all its
    limits."""
    units = views.units_as_stated(fleet)
    if not fleet.operator_keeps_limits or not (views.has_ramps_or_a_minimum(units).any() or len(views.plants(fleet))):
        return fleet, []
    if len(views.plants(fleet)):
        note = "No operator starts the company's units, so these offers keep all their limits themselves."
        return with_tables(fleet, {}, fleet.times, operator_keeps_limits=False), [note]
    return fleet, ["These offers rely on the operator to keep the units' ramps and minimum outputs, as the fleet says."]


def _in_working_units(past: list[PastDay], markets: list[Market]) -> Past:
    """Return the past days in working units, and in the periods of the day to come."""
    days, forecasts, scale = [], [], markets[0].scale
    buses = {trade.block.bus for trade in markets[0].trades.values()}
    for (day, hours, forecast, _), market in zip(past, markets, strict=True):
        sources = dict(enumerate(standing_for(day.case, len(market.periods), day.name), start=1))
        days.append(
            {
                t: hours[source].rescaled(1 / scale.price, 1 / scale.power) if hours else residual_demand(market, t)
                for t, source in sources.items()
            }
        )
        moved = {
            bus: prices[[t - 1 for t in sources.values()]] / scale.price for bus, prices in (forecast or {}).items()
        }
        forecasts.append(moved if moved and buses <= moved.keys() else None)
    return Past(markets, days, forecasts)


def _notes_on_edits(task: Task, market: Market, choice: Choice) -> list[str]:
    edits = task.edits
    if edits.model_is_bundled:
        return []
    if edits.limits_the_company and not math.isfinite(choice.scores.get(choice.method, -math.inf)):
        cause = (
            "No method's offers keep them on every past day" if choice.scores else "No past day was left to try them on"
        )
        raise InputError(
            f"templates: they limit the company ({', '.join(edits.touched)}), and `offer` cannot plan for such limits. "
            f"{cause}. `solve` keeps them, on a case with the days as its scenarios."
        )
    notes = [
        f"The templates change the model ({', '.join(edits.touched)}). Each method draws its curves from the days' "
        "offers and bids alone, and is then judged in the edited market."
    ]
    if products := products_of(task.templates, market.features):
        notes.append(f"Only energy is priced. The gains take {', '.join(products)} to be offered at cost.")
    return notes


def _check_forced_outputs(market: Market, rules: Rules) -> None:
    for (t, name), unit in offerers(market).items():
        forced = min(market.plants[name].minimum, unit.most) if name in market.plants else unit.least
        if rules.full_offer(unit) < forced - CORNER_MARGIN_MW / 100:
            least, most = (mw * market.scale.power for mw in (forced, rules.full_offer(unit)))
            raise InputError(
                f"quantity_tick: unit {quoted(market.name_of(name))} must make {least:g} MW in period {t}, but whole "
                f"ticks let it offer only {most:g}. Set a finer quantity_tick, or lower its minimum or initial output."
            )


def _name_the_day_that_cannot_be_cleared(days: list[Day], markets: list[Market], templates: Templates) -> None:
    for day, market in zip(days, markets, strict=True):
        try:
            CaseClearing(templates, market).clear_as_asked()
        except (InputError, NoDispatch) as error:
            raise InputError(f"{day.name}: with this fleet it cannot be cleared. {error}") from None
