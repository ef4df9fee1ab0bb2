"""The library's `backtest`: what `offer` would have earned, day by day."""

import contextlib
import logging
import math
import numbers
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from ...ampl.rendering.library import Templates
from ...case import views
from ...case.case import Case
from ...case.history.checks import check_fleet, fingerprint
from ...case.history.curve_table import CurvesSource
from ...case.history.day import of_length
from ...case.history.fleet import fleet_of, with_fleet
from ...case.history.terms import with_simple_bids
from ...case.history.zones import Zones
from ...case.tables.workbook import is_workbook
from ...defaults import WINDOW
from ...errors import InputError, PricemakerError, SolveError, check_number, check_progress, check_type
from ...results.past_days import BACKTEST_FILES, Backtest, backtest_of, save, with_history
from ...results.targets import SUMMARY_FILE, Origin, claim
from ...runtime.cluster import run_all
from ...runtime.deadline import Deadline
from ...runtime.notes import keeps_warnings, with_warnings
from ...runtime.workers import kept_between_pools
from ..arguments import CaseSource, PathLike, check_run_options, job_count
from ..history import Beside, Days, PastDay, given_fleet, history_of
from ..pages import SECONDS_FOR_THE_CHARTS, store_page
from .backtest_day import DayRun
from .resuming import Row, digest, store, stored

log = logging.getLogger("pricemaker")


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
        from ...reporting.past_days import backtest_html  # matplotlib is slow to import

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
        others = f"\n{len(failures) - 1} more days failed." * (len(failures) > 1)
        kept = f"\nThe {len(done)} finished days are kept in {folder}." * bool(done and folder)
        raise (InputError if isinstance(error, InputError) else SolveError)(f"{name}: {cause}{others}{kept}") from error
