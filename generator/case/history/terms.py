"""The terms on which a fleet offers from day to day: the exchange's own, wherever the fleet states no narrower ones."""

import math

from ...errors import InputError
from .. import views
from ..case import Case, settings_of, with_tables
from .exchanges.layout import Exchange

_PER_KWH = 300  # times the dearest cost, beyond which the prices are in other units


def with_simple_bids(fleet: Case) -> Case:
    """Return the fleet with its limits its own to keep, unless it says that the operator keeps them."""
    if "operator_keeps_limits" in settings_of(fleet).model_fields_set:
        return fleet
    units = views.units_as_stated(fleet).query("own")
    must_offer_its_water = fleet.offer_cap is not None and (units["energy_limit"] < math.inf).any()
    if views.has_ramps_or_a_minimum(units).any() or len(views.plants(fleet)) or must_offer_its_water:
        return with_tables(fleet, {}, fleet.times, operator_keeps_limits=False)
    return fleet


def on_the_terms_of(exchange: Exchange | None, fleet: Case) -> Case:
    """Return the fleet with a tick and a floor that the exchange takes, and no higher cap than it has."""
    if exchange is None:
        return fleet
    finer, coarser = sorted((fleet.offer_tick, exchange.tick))
    if not round(coarser / finer, 6).is_integer():
        raise InputError(
            f"{fleet.name}, offer_tick: {exchange.name} takes prices in steps of {exchange.tick:g} per MWh. Give a "
            f"multiple of that in place of {fleet.offer_tick:g}, or leave it out."
        )
    floor = max(exchange.floor, -math.inf if fleet.offer_floor is None else fleet.offer_floor)
    cap = None if fleet.offer_cap is None else min(fleet.offer_cap, exchange.cap)
    if floor > (exchange.cap if cap is None else cap):
        raise InputError(
            f"{fleet.name}: its offer_floor and offer_cap leave none of the prices that {exchange.name} takes, from "
            f"{exchange.floor:g} to {exchange.cap:g} per MWh."
        )
    return with_tables(fleet, {}, fleet.times, offer_tick=coarser, offer_floor=floor, offer_cap=cap)


def check_units_of_costs(fleet: Case, usual_price: float, exchange: Exchange | None) -> None:
    dearest = float(fleet.supply["price"].max())
    if 0 < dearest < max(usual_price / _PER_KWH, exchange.least_cost if exchange else 0.0):
        raise InputError(
            f"{fleet.name}, supply: its dearest block costs {dearest:g}, and the market's prices lie near "
            f"{usual_price:,.0f} per MWh. If the costs are per kWh, multiply them by 1,000. If they are next to "
            "nothing, write 0."
        )
