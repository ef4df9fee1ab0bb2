"""The games of a case."""

from ...case import views
from ...case.case import Case
from ...market.from_case import label_of
from ...market.model import Market
from .answers import Game
from .companies import Companies
from .conduct import Conduct


def companies_of(joint: Case, names: list[str]) -> Companies:
    """Of a case in which they act as one."""
    traders = views.traders(joint)
    traders = traders[traders["owner"].isin(names)]
    contracts = views.contracts(joint)
    numbers = (contracts.groupby("period").cumcount() + 1).astype(str)
    bidders = zip(traders["name"], traders["kind"], strict=True)
    return Companies(
        tuple(names),
        dict(zip(map(label_of, traders["name"]), traders["owner"], strict=True)),
        dict(zip(zip(contracts["period"].tolist(), numbers, strict=True), contracts["owner"], strict=True)),
        {label_of(name): label_of(name + " charging" * (kind == "store")) for name, kind in bidders if kind != "unit"},
    )


def whole_game(joint: Case, market: Market, names: list[str], conduct: str) -> Game:
    rules = Conduct(sets_quantities=conduct == "quantities", tick=joint.offer_tick / market.scale.price)
    return Game(market, companies_of(joint, names), rules)
