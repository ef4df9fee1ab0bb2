"""A model for reading: a listing of its families, and its algebra. Both are read off the rendered AMPL text."""

import re
from itertools import groupby

import pandas as pd

from ..ampl.engines.translator import translate
from ..ampl.language.declarations import Declaration, declarations
from ..ampl.rendering.forms import Problem
from ..market.outcomes import dual_name
from .latex import escape, lines_of

_DATA = ("set", "parameter")
_BRACKETS = r"$[\![c]\!]$ is 1 if the condition $c$ holds, and 0 otherwise."


def listing_of(problem: Problem, conditions: Problem) -> pd.DataFrame:
    """`conditions` is the MPEC, in which every dual has a name."""
    matrix, pairs = translate(problem.opened or problem), {pair.name: pair.dual for pair in problem.pairs}
    duals = {item.name for item in declarations(conditions.model) if item.kind == "variable"}
    rows = []
    for item in declarations(problem.model):
        if item.kind == "variable":
            size, named = (
                len(matrix.columns.get(item.name, ())),
                [f"{item.name}_{side}_dual" for side in ("min", "max")],
            )
            named = [] if {item.name + "_min", item.name + "_max"} & set(matrix.rows) else named
        elif item.kind == "constraint":
            size, named = (
                len(matrix.rows.get(item.name) or matrix.rows.get(f"{item.name}_slack_side", ())),
                [dual_name(item.name + side) for side in ("", "_min", "_max")],
            )
        elif item.kind == "objective":
            size, named = 1, []
        else:
            continue
        dual = pairs.get(item.name) or ", ".join(name for name in named if name in duals)
        rows.append((item.kind, item.name, item.equations, size, dual, item.meaning))
    return pd.DataFrame(rows, columns=["kind", "name", "equation", "size", "dual", "meaning"])


def _sections(problem: Problem) -> list[tuple[str, list[Declaration]]]:
    return [
        (title or "Model", list(items))
        for title, items in groupby(declarations(problem.model), lambda item: item.section)
    ]


def _aligned(item: Declaration) -> str:
    return "\\begin{aligned}\n" + " \\\\\n".join(f"& {line}" for line in lines_of(item)) + "\n\\end{aligned}"


def _signature(item: Declaration) -> str:
    return f"{item.name}[{','.join(item.dummies)}]" if item.dummies else item.name


def markdown(problem: Problem) -> str:
    def text(words: str) -> str:
        return re.sub(r"([\\`*_<>|$\[\]])", r"\\\1", words)

    parts = [f"# The {problem.form} form", _BRACKETS]
    for title, items in _sections(problem):
        parts.append(f"## {text(title)}")
        if data := [f"| `{_signature(item)}` | {text(item.meaning)} |" for item in items if item.kind in _DATA]:
            parts.append("\n".join(["| Set or parameter | Meaning |", "|---|---|", *data]))
        for item in (item for item in items if item.kind not in _DATA):
            parts += [
                " ".join(filter(None, [f"`{item.name}`", item.equations, text(item.meaning)])),
                f"$$\n{_aligned(item)}\n$$",
            ]
    return "\n\n".join(parts) + "\n"


def latex(problem: Problem) -> str:
    parts = [
        "\\documentclass{article}\n\\usepackage[margin=2cm]{geometry}\n\\usepackage{amsmath,amssymb}\n\\setlength{\\parindent}{0pt}",
        f"\\begin{{document}}\n\\section*{{The {problem.form} form}}\n{_BRACKETS}",
    ]
    for title, items in _sections(problem):
        parts.append(f"\\subsection*{{{escape(title)}}}")
        for item in sorted(items, key=lambda item: item.kind not in _DATA):
            name = _signature(item) if item.kind in _DATA else item.name
            caption = " ".join(filter(None, [f"\\texttt{{{escape(name)}}}", item.equations, escape(item.meaning)]))
            parts.append(caption if item.kind in _DATA else f"{caption}\n\\[\n{_aligned(item)}\n\\]")
    return "\n\n".join([*parts, "\\end{document}"]) + "\n"


WRITERS = {"markdown": markdown, "latex": latex}
