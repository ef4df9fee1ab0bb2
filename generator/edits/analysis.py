"""Which proofs survive a user's templates. The edited model's matrix is compared with the bundled one's."""

import re
from dataclasses import dataclass, replace

import numpy as np

from ..engines.matrix import Matrix, key_of
from ..engines.translator import translate
from ..errors import InputError
from ..language.declarations import declarations
from ..market.model import Market
from ..rendering.forms import model_text, open_problem
from ..rendering.library import Templates

Row = tuple[float, float, frozenset[tuple[str, float]]]
OBJECTIVE = "the objective"


@dataclass(frozen=True)
class Edits:
    """`reach` is how far the edits go:

    - "none": the model is the bundled one;
    - "company": they only add limits on the company's own output;
    - "network": they also add market limits on flows or angles;
    - "other": anything else.
    """

    reach: str = "none"
    touched: tuple[str, ...] = ()  # families of rows that were added, changed or removed
    company_in_market: bool = True  # the company's limits can be stated in the market's LP
    own_duals_vanish: bool = True  # with free offers, the company can still ask the price that it faces
    splits: bool = True
    reformulation_edited: bool = False
    market_edited: bool = False

    def notes(self, form: str) -> list[str]:
        touched = f"The templates change the model ({', '.join(self.touched)})."
        notes = {
            "none": [],
            "company": [f"{touched} They only restrict the company, so every proved bound still holds."],
            "network": [f"{touched} Bounds come from the edited model's own LP, and buses are not merged."],
            "other": [f"{touched} The staircases are not proved for it, so bounds come from its own LP."],
        }[self.reach]
        if self.reach == "other" and form == "tight":
            notes.append("The bigm form is used in place of the tight one.")
        if not self.splits:
            notes.append("The edits join the periods, so the horizon is not split.")
        if self.reformulation_edited:
            notes.append(
                f"The templates change how the {form} form states its pairs. Its optimum is not taken as proved."
            )
        return notes


def rows_of(matrix: Matrix) -> dict[str, Row]:
    """Every row, column range and the objective by name, in a form that can be compared."""
    names, entries = matrix.column_names[matrix.a.indices].tolist(), np.round(matrix.a.data, 9).tolist()
    starts = matrix.a.indptr.tolist()
    rows = {
        name: (low, high, frozenset(zip(names[start:end], entries[start:end], strict=True)))
        for name, low, high, start, end in zip(
            matrix.row_names, matrix.row_low.tolist(), matrix.row_high.tolist(), starts, starts[1:], strict=False
        )
    }
    for name, low, high, integer in zip(matrix.column_names, matrix.low, matrix.high, matrix.integer, strict=True):
        rows[name] = (low, high, frozenset([(name, 1.0 + integer)]))
    costs = frozenset(
        (name, cost) for name, cost in zip(matrix.column_names, matrix.cost.tolist(), strict=True) if cost
    )
    return rows | {OBJECTIVE: (matrix.offset, matrix.maximise, costs)}


def _family(name: str) -> str:
    return name.partition("[")[0]


def analyse(templates: Templates, market: Market, form: str) -> Edits:
    if not templates.own:
        return Edits()
    problem = open_problem(templates, market)
    edited, bundled = translate(problem), translate(open_problem(Templates(), market))
    new, old = rows_of(edited), rows_of(bundled)
    changed = {name for name in old if new.get(name) != old[name]}
    added = {name for name in new if name not in old}
    reformulation = _reformulation_edited(templates, market, form)
    market_text = [_statements(t, "market", "open", market) for t in (templates, Templates())]
    market_edited = {s for s in market_text[0] - market_text[1] if not s.startswith(("set", "param"))} or market_text[
        1
    ] - market_text[0]
    if not changed and not added:
        return Edits(reformulation_edited=reformulation)

    extras = set(edited.column_names) - set(bundled.column_names)
    in_market = {item.name for item in declarations(model_text(templates, "market", "open", market.features).text)}
    market_rows = {
        name for name in added if _family(name) in in_market or _family(name).endswith(("_side", "_stationarity"))
    }
    own = {
        name for name in bundled.column_names if (key := key_of(name))[0] == "output" and key[1] in market.own_blocks
    }

    def used_by(names: set[str]) -> set[str]:
        return {column for name in names for column, _ in new[name][2]} - extras

    company_in_market = used_by(added - market_rows) <= own and not edited.integer.any()
    only_gains_terms = all(
        name in new
        and new[name][:2] == old[name][:2]
        and {t for t in new[name][2] if t[0] not in extras} == old[name][2]
        for name in changed
    )
    reach = "other"
    if company_in_market and not changed and not market_rows:
        reach = "company"
    elif (
        company_in_market
        and only_gains_terms
        and set(map(_family, changed)) <= {"flow_stationarity", "angle_stationarity", OBJECTIVE}
        and set(map(_family, used_by(market_rows))) <= {"flow", "angle"}
    ):
        reach = "network"
    offers_side = {"offer", "output_max_dual", "output_min_dual", "rise_max_dual", "fall_max_dual", "link_value"}
    touched = sorted({re.sub("_(slack|dual)_side$", "", _family(name)) for name in changed | added})
    edits = Edits(
        reach,
        tuple(touched),
        company_in_market,
        own_duals_vanish=reach != "other" or (only_gains_terms and not offers_side & set(map(_family, used_by(added)))),
        reformulation_edited=reformulation,
        market_edited=bool(market_edited),
    )
    return replace(edits, splits=_splits(templates, reduced(market, edits)))


def reduced(market: Market, edits: Edits) -> Market:
    """The market without the links that cannot bind, if the edits leave that proof alone."""
    return market.without_idle_links() if edits.reach != "other" else market


def _splits(templates: Templates, market: Market) -> bool:
    """Whether the spans' models, rendered one by one, add up to exactly the model of the whole horizon."""
    spans = market.spans()
    if len(spans) == 1:
        return True
    whole = rows_of(translate(open_problem(templates, market)))
    offset, _, costs = whole.pop(OBJECTIVE)
    for span in spans:
        try:
            part = rows_of(translate(open_problem(templates, span)))
        except InputError:  # the edit reaches into another period
            return False
        part_offset, _, part_costs = part.pop(OBJECTIVE)
        if any(whole.pop(name, None) != row for name, row in part.items()) or not part_costs <= costs:
            return False
        offset, costs = offset - part_offset, costs - part_costs
    return not whole and not costs and abs(offset) < 1e-9


def _statements(templates: Templates, form: str, pairs: str, market: Market) -> set[str]:
    text = model_text(templates, form, pairs, market.features).text
    return {f"{item.keyword} {item.name} {{{item.indexing}}} {item.body}" for item in declarations(text)}


def _reformulation_edited(templates: Templates, market: Market, form: str) -> bool:
    """Whether the step from the audited conditions to the solved form differs from the bundled step."""
    style = {"tight": "priced_binary", "bigm": "every_binary", "mpec": "complements"}[form]
    bundled_macros = Templates(tuple(item for item in templates.own if item[0] != "macros.j2"))
    plain_step = Templates(
        tuple(item for item in bundled_macros.own if item[0] not in ("staircases.j2", "tight.mod.j2", "bigm.mod.j2"))
    )
    if _statements(templates, form, style, market) != _statements(plain_step, form, style, market):
        return True

    def step(source: Templates) -> set[str]:
        """What the form has and the MPEC lacks, and the reverse. Both state the objective, each in its own terms."""
        here, there = _statements(source, form, "open", market), _statements(source, "mpec", "open", market)
        terms = [
            {term for s in side if s.startswith("maximize") for term in s.rstrip().split(" - sum ")}
            for side in (here, there)
        ]
        return {s for s in here - there if not s.startswith("maximize")} | (terms[0] ^ terms[1])

    return step(templates) != step(Templates())
