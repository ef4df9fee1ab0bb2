"""One run of a sweep. It carries all that it needs, so a worker needs no shared disk."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ...ampl.rendering.library import NONE, Templates
from ...case.case import Case
from ...case.scenarios import probabilities
from ...errors import PricemakerError
from .. import clear, solve
from .resuming import Row, quietly
from .variations import Variation, vary


@dataclass(frozen=True)
class Run:
    case: Case
    variation: Variation
    options: dict[str, Any]
    templates: Templates
    offers: pd.DataFrame | None

    def __call__(self) -> Row:
        return row_or_failure(self._with_its_templates)

    def _with_its_templates(self) -> Row:
        with tempfile.TemporaryDirectory(prefix="pricemaker-") as folder:
            for name, text in self.templates.own:
                Path(folder, name).write_bytes(text.encode())
            return self._row(folder if self.templates.own else NONE if self.templates.were_chosen else None)

    def _row(self, templates: str | None) -> Row:
        case = vary(self.case, self.variation)
        result = solve(case, jobs=1, templates=templates, **self.options)
        periods, notes = result.periods, list(result.summary["notes"])
        if "scenario" in periods:  # so that every sum below is a mean over the scenarios
            chance = periods["scenario"].map(probabilities(case))
            periods = periods.assign(
                **{mw: periods[mw] * chance for mw in ("consumed_mw", "strategic_mw", "withheld_mw")}
            )
        consumed = float(periods["consumed_mw"].sum())
        row = {
            key: result.summary[key]
            for key in ("status", "profit", "bound", "gap", "truthful_profit", "guaranteed_profit", "seconds", "engine")
        }
        row |= {
            "price": float((periods["price"] * periods["consumed_mw"]).sum()) / consumed if consumed else None,
            "strategic_mwh": float(periods["strategic_mw"].sum()) * case.period_hours,
            "withheld_mwh": float(periods["withheld_mw"].sum()) * case.period_hours,
        }
        if self.offers is not None:
            offers = self.offers.assign(price=self.offers["price"].clip(upper=case.offer_cap))
            cleared = clear(
                case,
                offers,
                engine=result.summary["engine"],
                solver=result.summary["solver"] if result.summary["engine"] == "ampl" else None,
                templates=templates,
            )
            notes += cleared.summary["notes"]
            share = cleared.profit / result.profit if result.profit > 0 else None
            row |= {
                "offers_profit": cleared.profit,
                "regret": round(result.profit - cleared.profit, 6),
                "share_of_best": share,
            }
        return row | {"message": " ".join(notes) or None}


def row_or_failure(run: Callable[[], Row]) -> Row:
    """A failure is a row like any other."""
    try:
        with quietly():
            return run()
    except Exception as error:
        return failed(error)


def failed(error: BaseException) -> Row:
    cause = str(error) if isinstance(error, PricemakerError) else f"{type(error).__name__}: {error}"
    return {"status": "failed", "message": " ".join(cause.split())}
