"""The library's `backtest`: what `offer` would have earned, day by day."""

import contextlib
import logging
import math
import numbers
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..ampl.rendering.library import Templates
from ..case import views
from ..case.case import Case, with_tables
from ..case.tables.workbook import is_workbook
from ..defaults import WINDOW
from ..errors import (
    InputError,
    PricemakerError,
    SolveError,
    check_number,
    check_progress,
    check_type,
    keeps_warnings,
    quoted,
    with_warnings,
)
from ..market.components.supply import available
from ..market.from_case import market_of
from ..market.matrix import Vector
from ..market.model import Market
from ..pipeline.cases import clear_under
from ..pipeline.run import (
    SECONDS_FOR_THE_CHARTS,
    CaseSource,
    PathLike,
    check_run_options,
    finish_clearing,
    job_count,
    store_page,
)
from ..results.from_clearing import Settled, profit_of_offers, settled
from ..results.targets import SUMMARY_FILE, Origin, claim
from ..runtime.cluster import Row, digest, quietly, run_all, store, stored
from ..runtime.deadline import Deadline
from ..runtime.workers import kept_between_pools
from ..solving.one_price import residual_demand
from ..solving.plants import FINEST_QUANTUM, CorridorSearch
from ..solving.subproblem import Task
from ..stochastic.curves import Submission
from ..stochastic.results import offers_table
from ..stochastic.scenario_model import rules_of
from ..stochastic.solving import task_for_submissions
from ..stochastic.submission import foresee
from .curve_table import CurvesSource
from .curves import Zones
from .day import of_length
from .fleet import State, check_fleet, fingerprint, fleet_of, starting_from, state_after, with_fleet, with_simple_bids
from .offer import Offered, offers_from, with_usual_rules
from .outlook import lost_to_depth
from .plans import planner_of_plants, profit_knowing_the_day
from .preparing import Beside, Days, PastDay, given_fleet, history_of
from .results import BACKTEST_FILES, ONE_PLAN, Backtest, backtest_of, save, with_history

SECONDS_FOR_A_DAYS_FORESIGHT = 30  # in a backtest, where it is only something to compare with
_FORECAST = ("expected_gain", "expected_gain_low", "expected_gain_high", "method", "gain_over")
_OF_A_LIMIT = ("energy limit", "limit of the company", " breaks its ")
_SHORTFALL = "The stores could not follow the accepted steps by {:,.1f} MWh. Settling that cost {:,.2f}."
log = logging.getLogger("pricemaker")


@dataclass(frozen=True)
class DayRun:
    past: list[PastDay]
    today: PastDay
    ends_at: float  # by the wall clock, which the machines of a cluster share
    templates: Templates
    ours: State = field(default_factory=dict)  # how the day before left the plants, under these offers
    takers: State = field(default_factory=dict)  # and under a price taker's plan
    cores: int = 1

    @keeps_warnings  # so that those of its clearings stay out of the summary
    def __call__(self) -> Row | None:
        """Return the day's row, or None if time ran out. Offers that were cut short would not be those of `offer`."""
        deadline = Deadline.after(self.ends_at - time.time())
        if deadline.expired:
            return None
        case, stopped = _continued(self.today.day.case, self.ours)
        fleet, market = with_usual_rules(fleet_of(case)), market_of(case)
        with quietly():
            offered = offers_from(self.past, fleet, self.today.forecast, self.templates, self.cores, deadline)
            if deadline.expired:
                return None
            task, result = task_for_submissions(self.templates, [market], 1), offered.result
            cleared = finish_clearing(*clear_under(case, result.offers, task.templates, "embedded"), 0.0, None)
        compared = _compared(task, case, market, offered, deadline.at_most(SECONDS_FOR_A_DAYS_FORESIGHT))
        takers_case = _continued(self.today.day.case, self.takers)[0]
        takers_profit, takers_sales = _of_a_price_taker(task, takers_case, offered)
        compared |= {} if takers_profit is None else {"truthful_profit": takers_profit}
        if deadline.expired:
            return None
        shortfall = settled(market, result.offers) if market.own_stores else Settled(cleared.profit)
        profit = cleared.profit - shortfall.shortfall_cost
        figures = compared | {name: max(compared[name], profit) for name in ("foresight_profit", "foresight_bound")}
        figures |= {
            "profit": profit,
            "gain_if_deeper": profit - compared["truthful_profit"] - self._lost_to_depth(offered, market, takers_sales),
        }
        if market.own_stores:
            figures |= {"shortfall_mwh": shortfall.shortfall_mwh, "shortfall_cost": shortfall.shortfall_cost}
        notes = [note for note in result.summary["notes"] if note != ONE_PLAN]
        notes += [note for note in cleared.summary["notes"] if any(words in note for words in _OF_A_LIMIT)]
        if shortfall.shortfall_mwh > 0:
            notes.append(_SHORTFALL.format(*shortfall[1:]))
        notes += [f"Unit {quoted(name)} cannot go on as the day before left it, so it starts off." for name in stopped]
        made = cleared.dispatch.pivot_table("quantity", "period", "unit", "sum").reindex(market.periods).fillna(0.0)
        power = offered.outlook.past.markets[0].scale.power
        return {
            "ours": state_after(case, {str(name): mw.to_numpy() for name, mw in made.items()}),
            "takers": state_after(takers_case, {market.name_of(name): power * mw for name, mw in takers_sales.items()}),
            "day": self.today.day.name,
            **{name: round(value, 6) if math.isfinite(value) else None for name, value in figures.items()},
            **{name: result.summary[name] for name in _FORECAST},
            **{name: cleared.summary[name] for name in ("starts", "limits_broken") if name in cleared.summary},
            "notes": notes,
            "offers": result.offers.to_dict("list"),
        }

    def _lost_to_depth(self, offered: Offered, market: Market, compared: dict[str, Vector]) -> float:
        scale, whole = offered.outlook.past.markets[0].scale, self.today.hours
        hours = whole or {t: residual_demand(market.in_user_units(), t) for t in market.periods}
        day = {t: hour.rescaled(1 / scale.price, 1 / scale.power) for t, hour in hours.items()}
        return scale.money * lost_to_depth(offered.planned.choice.submission, compared, offered.outlook.auctions, day)


def _continued(case: Case, state: State) -> tuple[Case, list[str]]:
    """Return the day as it starts from this state, and the plants that cannot go on from it, as in an outage."""
    if not state:
        return case, []
    market, stopped = market_of(starting_from(state, case)), []
    for name, plant in market.plants.items():
        search = CorridorSearch(plant, available(market, name), FINEST_QUANTUM, is_a_schedule=True)
        if search.best(np.zeros((1, case.periods, len(search.levels))), market.units[name].energy_limit) is None:
            stopped.append(market.name_of(name))
    return starting_from(state | dict.fromkeys(stopped, (math.nan, math.nan)), case), stopped


def _with_simple_bids(case: Case, offered: Offered) -> Market:
    simple = with_tables(case, {}, case.times, operator_keeps_limits=False) if offered.planned.plan.corridors else case
    return market_of(simple, offered.outlook.past.markets[0].scale)


def _of_a_price_taker(task: Task, case: Case, offered: Offered) -> tuple[float | None, dict[str, Vector]]:
    """Return its profit if it has plants to plan, and what it sells, in the offers' working units."""
    market, plan = _with_simple_bids(case, offered), offered.planned.takers
    if not plan.corridors:
        return None, plan.sold_at_cost(task, market)
    planner = planner_of_plants(market, rules_of(with_usual_rules(case), market))
    plan = plan._replace(corridors=planner.corridors(offered.outlook.prices, moves_prices=False))
    return market.scale.money * plan.profit_at_cost(task, market), plan.sold_at_cost(task, market)


def _compared(task: Task, case: Case, market: Market, offered: Offered, deadline: Deadline) -> dict[str, float]:
    """Return what other ways of offering earn in the day. Foresight's solve knows no plants, and only bounds those."""
    rules, money, planned = rules_of(case, market), market.scale.money, offered.planned

    def earned(submission: Submission) -> float:
        offers = offers_table(offered.outlook.past.markets[0], submission, case.offer_tick)
        return (
            settled(market, offers).profit
            if task.edits.model_is_bundled
            else profit_of_offers(market, offers, task.templates, task.edits)
        )

    foresight = foresee(task, task.posed(market), rules, deadline)
    at_cost, reached = foresight.at_cost * money, foresight.reached * money
    if planned.plan.corridors:
        simple = _with_simple_bids(case, offered)
        of_a_schedule = profit_knowing_the_day(task, simple, rules_of(with_usual_rules(case), simple), deadline)
        reached = simple.scale.money * of_a_schedule
    return {
        "truthful_profit": at_cost,
        "markup_profit": earned(planned.choice.markup_rule),
        "foresight_profit": reached,
        "foresight_bound": sum(foresight.bounds.values()) * money,
    }


@keeps_warnings
def backtest(
    days: Days,
    *,
    window: int = WINDOW,
    fleet: CaseSource | None = None,
    own_offers: CurvesSource | None = None,
    time_limit: float | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    report: bool = False,
    progress: Callable[[int, int], None] | None = None,
    running_totals: bool | None = None,
    templates: PathLike | None = None,
    forecast: CurvesSource | None = None,
    prices: CurvesSource | None = None,
    sensitivities: CurvesSource | None = None,
    force: bool = False,
    zones: Zones = None,
) -> Backtest:
    """For each day after the first `window`, make offers from the days before it and clear them in it.

    A day finds the company's plants as the day before left them.

    Args:
        days, own_offers, zones, running_totals, templates, forecast, prices, sensitivities: As in `offer`.
        window: How many days each set of offers is made from.
        fleet: The company on every day. By default each day's own.
        time_limit: Seconds for all days. The days finished by then are kept.
        jobs, report, force: As in `solve`.
        scheduler: The address of a Dask scheduler.
        out: A folder or workbook to write. With a folder, a second call resumes where the first stopped.
        progress: Called with the number of days done, and of all days.

    Example:
        >>> pricemaker.backtest("history", window=12).days["day"].tolist()
        ['2025-03-15', '2025-03-16']
    """
    started, cores = time.time(), job_count(jobs)
    check_run_options(time_limit, out, report, force)
    check_progress(progress)
    check_type("window", window, numbers.Integral, "a whole number")
    check_number("window", window, at_least=1)
    given, sources = given_fleet(fleet), Templates.from_folder(templates)
    beside = Beside(own_offers, running_totals, prices, sensitivities, forecast, zones)
    read = history_of(days, given, beside, bool(sources.own))
    history = _with_fleets(read.days, read.fleet)
    if len(history) <= window:
        raise InputError(
            f"window: {window} days leave none of the {len(history)} to offer for. Give more, or lower it."
        )
    runs = _runs(history, window, sources, started + (time_limit or math.inf) - SECONDS_FOR_THE_CHARTS * report)
    path, last, done = None if out is None else Path(out), history[-1].day.case, dict[str, Row]()
    if path is not None:
        inputs = own_offers, templates, forecast, prices, sensitivities
        claim(path, Origin("backtest", last.strategic_owner), [SUMMARY_FILE, *BACKTEST_FILES], inputs, force)
    try:
        with kept_between_pools():
            _run(runs, done, None if path is None or is_workbook(path) else path, cores, scheduler, progress)
    finally:
        if done:
            about = {
                "company": last.strategic_owner,
                "currency": last.currency,
                "window": int(window),
                "seconds": round(time.time() - started, 3),
            }
            result = backtest_of([done[key] for key in runs if key in done], len(runs), about)
            result = replace(result, summary=with_warnings(with_history(result.summary, read.about, read.alarms)))
            if path is not None:
                save(result, path)
    if not done:
        raise SolveError("time_limit: no day was finished within it.")
    if path is not None and report:
        from .pages import backtest_html  # matplotlib is slow to import

        store_page(backtest_html(result), path)
    return result


def _with_fleets(history: list[PastDay], fleet: Case | None) -> list[PastDay]:
    days = [each.day for each in history]
    if fleet is None:
        for day in days:
            check_fleet(fleet_of(day.case), [day])
        cases = [with_simple_bids(day.case) for day in days]
    else:
        cases = [with_fleet(day.case, of_length(fleet, day.case.periods, fleet.name)) for day in days]
    return [each._replace(day=replace(each.day, case=case)) for each, case in zip(history, cases, strict=True)]


def _runs(history: list[PastDay], window: int, templates: Templates, ends_at: float) -> dict[str, DayRun]:
    marks = [(*each.mark, fingerprint(each.day.case)) for each in history]
    return {
        digest("backtest", marks[at - window : at + 1], *templates.own): DayRun(
            history[at - window : at], history[at], ends_at, templates
        )
        for at in range(window, len(history))
    }


def _batches(runs: dict[str, DayRun], done: dict[str, Row], cores: int) -> Iterator[dict[str, DayRun]]:
    """Yield the days that can run together. With plants, each waits for the one before it to be `done`."""
    if not any(len(views.plants(run.today.day.case)) for run in runs.values()):
        yield runs
        return
    before: Row = {"ours": {}, "takers": {}}
    for key, run in runs.items():
        yesterday, today = run.past[-1].day.date, run.today.day.date
        follows = not (yesterday and today) or (today - yesterday).days == 1
        states = {name: before[name] for name in ("ours", "takers") if follows}
        yield {key: replace(run, cores=cores, **states)}
        if key not in done:
            return
        before = done[key]


def _run(
    runs: dict[str, DayRun],
    done: dict[str, Row],
    folder: Path | None,
    cores: int,
    scheduler: str | None,
    progress: Callable[[int, int], None] | None,
) -> None:
    """Fill `done` as it goes. A day that fails stops only those that start from its end."""
    deadline, failures, reused = Deadline.after(next(iter(runs.values())).ends_at - time.time()), [], 0
    show = progress or (lambda done, total: None)
    for batch in _batches(runs, done, cores):
        names = {key: digest(key, run.ours, run.takers) for key, run in batch.items()}
        found = {key: row for key in batch if folder and (row := stored(folder, names[key]))}
        done.update(found)
        reused += len(found)
        show(len(done), len(runs))
        waiting = {key: run for key, run in batch.items() if key not in done}
        processes = 0 if batch is not runs and cores > 1 else cores  # a day that runs alone has its own workers
        with contextlib.closing(run_all(waiting, processes, scheduler, deadline)) as finishing:
            for key, outcome in finishing:
                if isinstance(outcome, BaseException):
                    failures.append((runs[key].today.day.name, outcome))
                elif outcome is not None:
                    done[key] = outcome
                    if folder is not None:
                        store(folder, names[key], outcome)
                show(len(done), len(runs))
    if reused:
        log.warning("%d of %d days are already in %s, and are not run again.", reused, len(runs), folder)
    for name, error in failures[:1]:
        cause = str(error) if isinstance(error, PricemakerError) else f"{type(error).__name__}: {error}"
        others = f"\n{len(failures) - 1} more days failed." if len(failures) > 1 else ""
        kept = f"\nThe {len(done)} finished days are kept in {folder}." if done and folder else ""
        raise (InputError if isinstance(error, InputError) else SolveError)(f"{name}: {cause}{others}{kept}") from error
