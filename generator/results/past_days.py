"""What `offer` and `backtest` return and write."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..case.case import Case
from ..defaults import GAP
from ..errors import quoted
from ..market.model import Market
from ..market.scale import Scale, decimals_for
from ..solving.past_days.choice import CHANCE_WITHIN_THE_RANGE, LEAST_DAYS_FOR_A_FORECAST, Choice, forecast
from ..solving.past_days.methods import AT_COST, Markup, Method
from .from_scenarios import offers_table
from .tables import with_times
from .writing import write_result

OFFER_FILES = ["offers.csv", "days.csv", "methods.csv"]
BACKTEST_FILES = ["offers.csv", "days.csv"]
_BACKTEST_SUMS = ["profit", "truthful_profit", "foresight_profit", "expected_gain"]
_BACKTEST_SUMS += ["markup_profit", "foresight_bound"]
_BACKTEST_FIGURES = [*_BACKTEST_SUMS, "expected_gain_low", "expected_gain_high"]
ONE_PLAN = (
    "The stores follow one plan at any price. The gain is over the operator running them with the day known, so it can "
    "be negative."
)
_SHORTFALLS = ["shortfall_mwh", "shortfall_cost"]
_ROUNDING_OF_A_PROFIT = 1e-6  # as a share of it
_FORESIGHT_IS_FINISHED = 0.02  # if its bound lies within this share of its gain


@dataclass(frozen=True, repr=False)
class Offer:
    """Tomorrow's offers. `days` has each past day's gain when it was left out, and `methods` the methods tried."""

    summary: dict[str, Any]
    offers: pd.DataFrame
    days: pd.DataFrame
    methods: pd.DataFrame

    def __repr__(self) -> str:
        return f"Offer({self.summary['method']}, expected gain {self.summary['expected_gain']})"


@dataclass(frozen=True, repr=False)
class Backtest:
    """What the offers for each day would have earned in it."""

    summary: dict[str, Any]
    offers: pd.DataFrame
    days: pd.DataFrame

    def __repr__(self) -> str:
        return f"Backtest({len(self.days)} days, gain kept {self.summary['gain_kept']})"


def save(result: Offer | Backtest, out: Path) -> None:
    tables = {name: table for name, table in vars(result).items() if isinstance(table, pd.DataFrame)}
    write_result(out, None, result.summary, tables, {}, {}, {})


def method_name(method: Method, scale: Scale) -> str:
    if method == AT_COST:
        return "at cost"
    if isinstance(method, Markup):
        return f"markup rule, {method.slope * scale.price / scale.power:.3g} per MW"
    in_price = f" and {method.price:.0%} in price" if method.price else ""
    return f"residual demand, blurred by {method.mw:.0%} in MW{in_price}"


def offer_of(fleet: Case, market: Market, names: list[str], choice: Choice) -> Offer:
    scale = market.scale

    def money(amount: float) -> float:
        return round(amount * scale.money, decimals_for(scale.money, 2)) + 0.0

    judged = choice.judged_gains
    expected = [None] * 3 if judged is None else list(map(money, forecast(judged)))
    summary = {
        "command": "offer",
        "company": fleet.strategic_owner,
        **dict(zip(("expected_gain", "expected_gain_low", "expected_gain_high"), expected, strict=True)),
        "chance_within_the_range": CHANCE_WITHIN_THE_RANGE,
        "method": method_name(choice.method, scale),
        "days": names,
        "max_steps": fleet.max_steps,
        "quantity_tick": fleet.quantity_tick,
        "offer_tick": fleet.offer_tick,
        "currency": fleet.currency,
        "notes": _notes(fleet, market, len(names), choice),
    }
    methods = [(method_name(method, scale), money(score)) for method, score in choice.scores.items()]
    return Offer(
        summary,
        with_times(fleet, offers_table(market, choice.submission, fleet.offer_tick)),
        pd.DataFrame({"day": names, "gain": float("nan") if judged is None else list(map(money, judged))}),
        pd.DataFrame(methods, columns=["method", "mean_gain"]).replace(float("-inf"), float("nan")),
    )


def _notes(fleet: Case, market: Market, day_count: int, choice: Choice) -> list[str]:
    notes = []
    if day_count == 1:
        notes.append("One day cannot test a method, so these offers are at cost. Give a week or more.")
    elif choice.periods_tried < fleet.periods:
        notes.append(
            f"Time ran out with {choice.periods_tried} of {fleet.periods} periods tried, so no gain is forecast. The "
            "others follow the markup rule, with the slope that does best if all zones are one and no ramp binds."
        )
    elif day_count < LEAST_DAYS_FOR_A_FORECAST:
        notes.append(f"A forecast of the gain needs {LEAST_DAYS_FOR_A_FORECAST} days or more.")
    elif choice.judged_gains is None and not choice.untried:
        notes.append("On some past day the offers break a limit of the company's, so no gain is forecast.")
    if choice.untried:
        notes.append(f"The time limit cut short {' and '.join(choice.untried)}.")
    trading = {name for _, name in choice.submission}
    if resting := [quoted(market.name_of(name)) for name in market.own_stores if name not in trading]:
        notes.append(f"No plan was found that gains with {', '.join(resting)}, so there are no steps for that.")
    if market.own_stores:
        notes.append(ONE_PLAN)
    if market.without_idle_links().own_hydro and fleet.offer_cap is not None:
        notes.append("Under offer_cap all capacity is offered, so a price at the cap can break an energy limit.")
    return notes


def backtest_of(rows: list[dict[str, Any]], day_count: int, about: dict[str, Any]) -> Backtest:
    """From a row for each finished day, of `day_count` in all."""
    of_stores = [name for name in _SHORTFALLS if any(name in row for row in rows)]
    days = pd.DataFrame(rows, columns=["day", *_BACKTEST_FIGURES, "method", "notes", *of_stores])
    days = days.astype(dict.fromkeys(_BACKTEST_FIGURES + of_stores, "float64")).fillna(dict.fromkeys(of_stores, 0.0))
    offers = [pd.DataFrame({"day": row["day"]} | row["offers"]) for row in rows]
    sums = {
        name: None if days[name].isna().any() else round(float(days[name].sum()), 6)
        for name in _BACKTEST_SUMS + of_stores
    }
    gains = days["profit"] - days["truthful_profit"]
    summary = {
        "command": "backtest",
        "status": "complete" if len(rows) == day_count else "partial",
        "days": len(rows),
        **sums,
        "days_below_cost": int((gains < -_ROUNDING_OF_A_PROFIT * days["truthful_profit"].abs().clip(lower=1)).sum()),
        "gain_kept": _share_of_foresight(sums, "profit"),
        "markup_gain_kept": _share_of_foresight(sums, "markup_profit"),
        "foresight_is_finished": _is_finished(sums),
        **about,
    }
    notes = [f"Only {len(rows)} of {day_count} days are finished. Run the same command again to go on."]
    notes = notes * (len(rows) < day_count) + [f"{row['day']}: {row['notes']}" for row in rows if row["notes"]]
    if not summary["foresight_is_finished"]:
        notes.append("Perfect foresight was not proved on every day, so gain_kept may be too high.")
    return Backtest(summary | {"notes": notes}, pd.concat(offers, ignore_index=True), days)


def _share_of_foresight(sums: dict[str, float | None], name: str) -> float | None:
    earned, at_cost, foreseen = sums[name], sums["truthful_profit"], sums["foresight_profit"]
    if earned is None or at_cost is None or foreseen is None:
        return None
    is_a_gain = foreseen - at_cost > _ROUNDING_OF_A_PROFIT * abs(at_cost)
    return (earned - at_cost) / (foreseen - at_cost) if is_a_gain else None


def _is_finished(sums: dict[str, float | None]) -> bool:
    bound, foreseen, at_cost = sums["foresight_bound"], sums["foresight_profit"], sums["truthful_profit"] or 0.0
    if bound is None or foreseen is None:
        return False
    return bound - foreseen <= max(_FORESIGHT_IS_FINISHED * (foreseen - at_cost), GAP * abs(foreseen))
