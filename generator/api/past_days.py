"""The library's `offer`: past days in, one submission out."""

import logging
import math
import os
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..ampl.rendering.forms import products_of
from ..ampl.rendering.library import Templates
from ..case.case import Case, rechecked, with_tables
from ..case.files import load_fleet
from ..case.history.checks import check_fleet
from ..case.history.curve_table import CurvesSource
from ..case.history.day import Day, of_length, usual_length
from ..case.history.fleet import fleet_of, with_fleet
from ..case.history.reading import DaySource, read_history
from ..defaults import MAX_STEPS, QUANTITY_TICK, TIME_LIMIT
from ..errors import InputError, NoDispatch, check_progress, check_type, quoted
from ..market.from_case import case_scale, market_of
from ..market.model import Market
from ..results.from_scenarios import offers_table
from ..results.past_days import OFFER_FILES, Offer, offer_of, save
from ..runtime.deadline import Deadline, stopping_on_signals
from ..runtime.workers import Workers, worth_starting
from ..solving.clearing import Clearing
from ..solving.past_days.choice import Choice, Progress, choose
from ..solving.scenarios.curves import HAIR, Rules, offerers
from ..solving.scenarios.edited import rules_under_edits
from ..solving.scenarios.from_case import rules_of
from ..solving.task import Task
from .arguments import CaseSource, PathLike, check_run_options, job_count
from .pages import SECONDS_FOR_THE_CHARTS, store_page
from .scenario_edits import task_for_submissions

log = logging.getLogger("pricemaker")
Days = DaySource | Sequence[DaySource]


class Offered(NamedTuple):
    result: Offer
    markup_rule: pd.DataFrame
    markets: list[Market]  # the past days, with the fleet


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
) -> Offer:
    """Offers for the day after these, with the gain to expect of them.

    Args:
        days: Oldest first: cases, a folder of them, a case of several days, or a table of curves.
        fleet: A case with the company's units, costs, contracts and settings. By default the last day.
        own_offers: A table of the company's past offers, to take out of the days' curves.
        time_limit, jobs, out, report: As in `solve`.
        running_totals: Whether a table's quantities are running totals. By default its header or its data decide.
        progress: Called with the number of periods in which the methods have been tried, and of all periods.
        templates: As in `solve`. Every method is then tried in the market that they state.

    Example:
        >>> pricemaker.offer("history").summary["expected_gain"] > 0
        True
    """
    started, cores = time.monotonic(), job_count(jobs)
    check_run_options(time_limit, out, report, OFFER_FILES)
    check_progress(progress)
    given, sources = given_fleet(fleet), Templates.from_folder(templates)
    past = history_of(days, given, own_offers, running_totals)
    company = with_usual_rules(given or _fleet_for_tomorrow(past))
    deadline = Deadline(started + (time_limit or math.inf) - SECONDS_FOR_THE_CHARTS * report)
    with stopping_on_signals():
        result, _, markets = offers_from(past, company, sources, cores, deadline, progress)
    result = replace(result, summary=result.summary | {"seconds": round(time.monotonic() - started, 3)})
    for note in result.summary["notes"]:
        log.warning("%s", note)
    if out is not None:
        save(result, Path(out))
    if out is not None and report:
        from ..reporting.past_days import offer_html  # matplotlib is slow to import

        store_page(offer_html(result, company, markets), Path(out))
    return result


def given_fleet(source: CaseSource | None) -> Case | None:
    check_type("fleet", source, Case | str | os.PathLike | None, "a Case, a path or a bundled name")
    if source is None:
        return None
    case = rechecked(source) if isinstance(source, Case) else load_fleet(source)
    for warning in () if isinstance(source, Case) else case.warnings:
        log.warning("%s: %s", case.name, warning)
    return fleet_of(case)


def history_of(
    days: Days, fleet: Case | None, own_offers: CurvesSource | None, running_totals: bool | None
) -> list[Day]:
    check_type("running_totals", running_totals, bool | None, "True, False or None")
    check_type("days", days, Case | os.PathLike | Iterable, "cases, paths or a DataFrame of curves")
    check_type("own_offers", own_offers, pd.DataFrame | str | os.PathLike | None, "a DataFrame or a path")
    sources = [days] if isinstance(days, Case | str | os.PathLike | pd.DataFrame) else list(days)
    history = read_history(sources, fleet, own_offers, running_totals)
    for warning in history.warnings:
        log.warning("%s", warning)
    return history.days


def _fleet_for_tomorrow(days: list[Day]) -> Case:
    """The last day's, without that day's times or change of clocks."""
    last = days[-1]
    fleet = with_tables(of_length(fleet_of(last.case), usual_length(last.case), last.name), {}, [])
    for warning in check_fleet(fleet, days):
        log.warning("%s", warning)
    return fleet


def with_usual_rules(fleet: Case) -> Case:
    rules = {"max_steps": fleet.max_steps or MAX_STEPS, "quantity_tick": fleet.quantity_tick or QUANTITY_TICK}
    return with_tables(fleet, {}, fleet.times, format=max(fleet.format, 2), **rules)


def offers_from(
    days: list[Day], fleet: Case, templates: Templates, cores: int, deadline: Deadline, progress: Progress | None = None
) -> Offered:
    """All that is known of the day to come is the `fleet`."""
    cases = [with_fleet(of_length(day.case, fleet.periods, day.name), fleet) for day in days]
    scale = case_scale(cases[-1])
    markets = [market_of(case, scale) for case in cases]
    task = task_for_submissions(templates, markets, cores)
    rules = rules_under_edits(task, markets, rules_of(fleet, markets[0]))
    _check_forced_outputs(markets[0], rules)
    with Workers(worth_starting(cores, sum(market.block_count for market in markets))) as workers:
        try:
            choice = choose(task, markets, rules, workers, deadline, progress or (lambda done, total: None))
        except (InputError, NoDispatch):
            _name_the_day_that_cannot_be_cleared(days, markets, task.templates)
            raise
    result = offer_of(fleet, markets[0], [day.name for day in days], choice)
    if templates.own:
        notes = [*_notes_on_edits(task, markets[0], choice), *result.summary["notes"]]
        result = replace(
            result, summary=result.summary | {"templates": [name for name, _ in templates.own], "notes": notes}
        )
    return Offered(result, offers_table(markets[0], choice.markup_rule, fleet.offer_tick), markets)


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
        if rules.full_offer(unit) < unit.least - HAIR / 100:
            least, most = (mw * market.scale.power for mw in (unit.least, rules.full_offer(unit)))
            raise InputError(
                f"quantity_tick: unit {quoted(market.name_of(name))} must make {least:g} MW in period {t}, but whole "
                f"ticks let it offer only {most:g}. Set a finer quantity_tick, or lower its minimum or initial output."
            )


def _name_the_day_that_cannot_be_cleared(days: list[Day], markets: list[Market], templates: Templates) -> None:
    for day, market in zip(days, markets, strict=True):
        try:
            Clearing(templates, market).clear_as_asked()
        except (InputError, NoDispatch) as error:
            raise InputError(f"{day.name}: with this fleet it cannot be cleared. {error}") from None
