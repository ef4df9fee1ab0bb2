"""What `offer` and `backtest` return and write."""

import datetime as dt
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..case.case import Case
from ..defaults import GAP
from ..errors import quoted
from ..market.components.supply import starts
from ..market.matrix import Vector
from ..market.model import Market
from ..market.scale import Scale, decimals_for
from ..results.result import write_result
from ..results.tables import with_times
from ..runtime.deadline import Deadline
from ..solving.case_clearing import levels_under
from ..stochastic.curves import Curve
from ..stochastic.results import offers_table
from .choice import CHANCE_WITHIN_THE_RANGE, LEAST_DAYS_FOR_A_FORECAST, Choice, Planned, forecast
from .methods import AT_COST, Markup, Method
from .outlook import LEAST_DAYS_FOR_TRUST, Forecast, Outlook, expected_of, lost_to_depth
from .plans import Basis

OFFER_FILES = ["offers.csv", "days.csv", "methods.csv", "plan.csv"]
BACKTEST_FILES = ["offers.csv", "days.csv"]
_BACKTEST_SUMS = ["profit", "truthful_profit", "foresight_profit", "expected_gain"]
_BACKTEST_SUMS += ["markup_profit", "foresight_bound"]
_BACKTEST_FIGURES = [*_BACKTEST_SUMS, "expected_gain_low", "expected_gain_high"]
ONE_PLAN = (
    "The stores follow one plan at any price. The gain is over the operator running them with the day known, so it can "
    "be negative."
)
POOR_MATCH = 0.9  # with fewer of the published prices matched, a warning comes before all else
_NO_DEPTH = "The gain assumes no hidden depth: that the curves show all MW which would answer a move of the price."
_TAKERS_PLAN, _OPERATORS_PLAN = "a price taker's plan", "the operator's plan"
_OF_PLANTS = ["starts", "limits_broken"]
_SHORTFALLS = ["shortfall_mwh", "shortfall_cost"]
_ROUNDING_OF_A_PROFIT = 1e-6  # as a share of it
_FORESIGHT_IS_FINISHED = 0.02  # if its bound lies within this share of its gain
_MW = ["least_mw", "most_mw", "expected_mw"]
_PRICES = ["expected_price", "price_low", "price_high"]


@dataclass(frozen=True, repr=False)
class Offer:
    """`Offer` holds tomorrow's offers. `days` has each past day's gain when it was left out, `methods` the methods
    tried, and `plan` what each unit and store should do."""

    summary: dict[str, Any]
    offers: pd.DataFrame
    days: pd.DataFrame
    methods: pd.DataFrame
    plan: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        return f"Offer({self.summary['method']}, expected gain {self.summary['expected_gain']})"


@dataclass(frozen=True, repr=False)
class Backtest:
    """`Backtest` holds what the offers for each day would have earned in it."""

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


def offer_of(fleet: Case, outlook: Outlook, names: list[str], planned: Planned, has_a_forecast: bool) -> Offer:
    market, choice = outlook.past.markets[0], planned.choice
    scale = market.scale

    def money(amount: float) -> float:
        return round(amount * scale.money, decimals_for(scale.money, 2)) + 0.0

    judged = choice.judged_gains
    expected = [None] * 3 if judged is None else list(map(money, forecast(judged)))
    trust = outlook.trust(np.ones(len(names), dtype=bool)) if has_a_forecast else None

    def named(method: Method) -> str:
        """Name a method. Beside a plan, a method only prices what the plan leaves."""
        return ("the plan, then " if planned.basis is not None else "") + method_name(method, scale)

    summary = {
        "command": "offer",
        "company": fleet.strategic_owner,
        **dict(zip(("expected_gain", "expected_gain_low", "expected_gain_high"), expected, strict=True)),
        "chance_within_the_range": CHANCE_WITHIN_THE_RANGE,
        "gain_over": _TAKERS_PLAN if planned.plan.corridors else _OPERATORS_PLAN if market.own_stores else "cost",
        "method": named(choice.method),
        "plan": planned.basis and planned.basis.value,
        "forecast_trust": trust and round(trust, 3),
        "days": names,
        "max_steps": fleet.max_steps,
        "quantity_tick": fleet.quantity_tick,
        "offer_tick": fleet.offer_tick,
        "currency": fleet.currency,
        "notes": _notes(fleet, market, len(names), choice) + _notes_on_the_plan(fleet, outlook, planned, trust),
    }
    methods = [(named(method), money(score)) for method, score in choice.scores.items()]
    methods += [
        (f"plan {basis.value}", money(score)) for basis, score in planned.scores.items() if len(planned.scores) > 1
    ]
    return Offer(
        summary,
        with_times(fleet, offers_table(market, choice.submission, fleet.offer_tick)),
        pd.DataFrame({"day": names, "gain": float("nan") if judged is None else list(map(money, judged))}),
        pd.DataFrame(methods, columns=["method", "mean_gain"]).replace(float("-inf"), float("nan")),
    )


def gain_if_deeper(outlook: Outlook, planned: Planned, deadline: Deadline) -> float | None:
    """Return the expected gain, less what the offers lose when they are cleared in each past day made deeper."""
    (markets, days, _), judged, lost = outlook.past, planned.choice.judged_gains, []
    if judged is None:
        return None
    for market, day in zip(markets, days, strict=True):
        if deadline.expired:
            return None
        if planned.basis or market.own_hydro:
            compared = planned.takers.sold_at_cost(outlook.task, market)
        else:  # no period depends on another, and this is quicker
            compared = {
                "all": np.array([each.clear(each.at_cost, day[each.t]).sold.sum() for each in outlook.auctions])
            }
        lost.append(lost_to_depth(planned.choice.submission, compared, outlook.auctions, day))
    money = markets[0].scale.money
    return round(forecast(judged - lost)[0] * money, decimals_for(money, 2)) + 0.0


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
    if set(market.without_idle_links().own_hydro) - set(market.plants) and fleet.offer_cap is not None:
        notes.append("Under offer_cap all capacity is offered, so a price at the cap can break an energy limit.")
    return notes


def _notes_on_the_plan(fleet: Case, outlook: Outlook, planned: Planned, trust: float | None) -> list[str]:
    notes = []
    if planned.plan.corridors and fleet.offer_floor is None:
        asked = planned.plan.floor * outlook.past.markets[0].scale.price
        notes.append(
            f"With no offer_floor, the MW that must run ask {asked:g}, just below all past offers. Set the "
            "exchange's own floor."
        )
    if trust is None or planned.basis is Basis.FORECAST:
        return notes
    if planned.basis is None:
        cause = "The fleet has no starts or stores for it to steer, so it only moves the expected prices"
    elif outlook.is_forecast.sum() <= LEAST_DAYS_FOR_TRUST:
        cause = f"It needs rows for {LEAST_DAYS_FOR_TRUST + 1} past days or more, which show how far to trust it"
    else:
        cause = (
            "Plans made with it earned no more on the days left out" if trust else "It did not tell the past days apart"
        )
    return [*notes, f"The forecast has not changed the offers. {cause}."]


def with_history(summary: dict[str, Any], about: dict[str, Any], alarms: list[str]) -> dict[str, Any]:
    """Return the summary with what is known of the days themselves."""
    deeper = None if about["has_hidden_depth"] else summary["gain_if_deeper"]
    depth = (
        "The market is taken to be as deep as the exchange's simulation says."
        if about["has_hidden_depth"]
        else _NO_DEPTH
    )
    if deeper is not None:
        depth += f" If the market were half as deep again, it would be {deeper:,.0f}."
    notes = [*alarms, *summary["notes"]]
    return summary | {
        "prices_matched": about["prices_matched"],
        "gain_if_deeper": deeper,
        "depth": depth,
        "notes": notes,
    }


def backtest_of(rows: list[dict[str, Any]], day_count: int, about: dict[str, Any]) -> Backtest:
    """Return a backtest from a row for each finished day, of `day_count` in all."""
    of_stores, of_plants = (
        [name for name in names if any(name in row for row in rows)] for names in (_SHORTFALLS, _OF_PLANTS)
    )
    days = pd.DataFrame(rows, columns=["day", *_BACKTEST_FIGURES, "method", "notes", *of_stores, *of_plants])
    days = days.assign(notes=pd.Series([" ".join(row["notes"]) or None for row in rows])).fillna(
        dict.fromkeys(of_stores + of_plants, 0)
    )
    days = days.astype(dict.fromkeys(_BACKTEST_FIGURES + of_stores, "float64") | dict.fromkeys(of_plants, "int64"))
    deeper = [row.get("gain_if_deeper") for row in rows]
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
        "gain_over": rows[-1]["gain_over"],
        **sums,
        **{name: int(days[name].sum()) for name in of_plants},
        "gain_if_deeper": None if None in deeper else round(sum(deeper), 6),  # type: ignore[arg-type]
        "days_below_cost": int((gains < -_ROUNDING_OF_A_PROFIT * days["truthful_profit"].abs().clip(lower=1)).sum()),
        "gain_kept": _share_of_foresight(sums, "profit"),
        "markup_gain_kept": _share_of_foresight(sums, "markup_profit"),
        "foresight_is_finished": _is_finished(sums),
        **about,
    }
    notes = [f"Only {len(rows)} of {day_count} days are finished. Run the same command again to go on."]
    of_all = [note for note in rows[0]["notes"] if len(rows) > 1 and all(note in row["notes"] for row in rows)]
    notes = notes * (len(rows) < day_count) + of_all
    notes += [f"{row['day']}: {' '.join(own)}" for row in rows if (own := [n for n in row["notes"] if n not in of_all])]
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


def plan_table(
    fleet: Case, planned: Planned, outlook: Outlook, forecast: Forecast | None, has_time: bool
) -> pd.DataFrame:
    """Return what each unit and store should do. MW that are bought are negative. With no time left, a network is not
    cleared again for its buses' prices."""
    market, submission = outlook.past.markets[0], planned.choice.submission
    scale, tail = market.scale, (1 - CHANCE_WITHIN_THE_RANGE) / 2
    expected = expected_of(submission, outlook, forecast) if has_time or outlook.knows_the_prices else None
    homes = {index[1]: trade.block.bus for index, trade in market.trades.items()}
    offered = {
        name: np.array([(0.0, *submission.get((t, name), Curve()).tops)[-1] for t in market.periods]) for name in homes
    }
    levels, parts = _levels(market, offered), []
    for name, bus in homes.items():
        least, most = _least_and_most(market, planned, name, offered[name])
        part = pd.DataFrame(
            {"period": market.periods, "unit": market.name_of(name), "least_mw": least, "most_mw": most}
        )
        part[["expected_mw", *_PRICES]] = np.nan
        if expected:
            prices = expected.prices[bus] * scale.price
            part["expected_mw"] = expected.sold[name].mean(axis=0)
            part[_PRICES] = np.c_[prices.mean(axis=0), np.quantile(prices, [tail, 1 - tail], axis=0).T]
        part["start"] = starts(market.plants[name], least).astype(int) if name in market.plants else 0
        parts.append(part.assign(level_mwh=levels.get(name, np.nan), zone=market.name_of(bus)))
    table = (
        pd.concat(parts)
        if parts
        else pd.DataFrame(columns=["period", "unit", *_MW, *_PRICES, "start", "level_mwh", "zone"])
    )
    table[_MW] *= scale.power
    decimals = dict.fromkeys([*_MW, "level_mwh"], decimals_for(scale.power, 3)) | dict.fromkeys(
        _PRICES, decimals_for(scale.price, 2)
    )
    return with_times(fleet, table.round(decimals).sort_values("period", kind="stable", ignore_index=True))


def _least_and_most(market: Market, planned: Planned, name: str, offered: Vector) -> tuple[Vector, Vector]:
    """Return what a trader sells at any price, and at a high one. `offered` is the sum of its steps."""
    if name in market.stores:
        return offered, offered
    if name in market.plants:
        return planned.plan.corridors[name].least, offered
    if name not in market.units:
        return np.minimum(offered, 0.0), np.maximum(offered, 0.0)
    least = np.zeros(len(offered))
    for (t, unit, _), block in market.own_blocks.items():
        least[t - 1] += block.least * (unit == name)
    return least, offered


def _levels(market: Market, sold: dict[str, Vector]) -> dict[str, Vector]:
    """Return the stores' levels in MWh, at the end of each period."""
    every = market.in_every_period(market.own_stores)
    sides = {"mw_discharged": 1.0, "mw_charged": -1.0}
    values = {
        side: {(t, name): max(sign * sold[name][t - 1], 0.0) for t, name in every} for side, sign in sides.items()
    }
    held, mwh = levels_under(market, values)[0].get("energy_held", {}), market.scale.power * market.scale.hours
    return {name: mwh * np.array([held[t, name] for t in market.periods]) for name in market.own_stores}


def for_delivery(result: Offer, plan: pd.DataFrame, date: dt.date | None) -> Offer:
    """Return the offer with its plan, and with the zone and the date on each step."""
    zones, when = dict(zip(plan["unit"], plan["zone"], strict=True)), {"date": str(date)} if date else {}
    offers = result.offers.assign(zone=result.offers["unit"].map(zones).astype("str"), **when)
    return replace(
        result,
        offers=offers,
        plan=plan.assign(**when),
        summary=result.summary | {"date": when.get("date")},
    )
