"""Stored results, brought up to today's templates. They may use names that later formats took."""

import re
from dataclasses import replace

from ..ampl.rendering.additions import STORE_AND_PURCHASE_NAMES
from ..ampl.rendering.library import bundled_sources, only_shares_a_name
from .result import Result


def migrated(result: Result) -> Result:
    """Return the result with `my_` before each such name of a file, a variable or a constraint."""
    if not result.templates:
        return result
    declared = set(re.findall(r"\b(?:var|subject to|s\.t\.)\s+(\w+)", " ".join(_additions(result.templates))))
    taken = "|".join(sorted(declared & STORE_AND_PURCHASE_NAMES))

    def renamed(text: str) -> str:
        return re.sub(rf"\b({taken})(?=\b|_(m(in|ax)_)?(dual|stationarity|binds))", r"my_\1", text) if taken else text

    templates = {
        f"my_{name}" if only_shares_a_name(name, text) else name: renamed(text).replace("for_multipliers", "false")
        for name, text in result.templates.items()
    }
    variables = {renamed(name): table for name, table in result.variables.items()}
    return replace(
        result,
        summary=result.summary | {"templates": list(templates), "variables": list(variables)},
        templates=templates,
        variables=variables,
        payments=result.payments.assign(constraint=result.payments["constraint"].map(renamed)),
    )


def _additions(templates: dict[str, str]) -> list[str]:
    """Return the texts without the lines that the bundled file of the same name has too."""
    bundled = {name: set(text.splitlines()) for name, text in bundled_sources().items()}
    return [line for name, text in templates.items() for line in text.splitlines() if line not in bundled.get(name, ())]
