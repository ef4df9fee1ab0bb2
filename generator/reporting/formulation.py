"""A model for reading: a listing of its families, and its algebra as LaTeX. Both are read off the rendered text."""

import re
import unicodedata
from itertools import groupby

import pandas as pd

from ..ampl.language.parser import Declaration, declarations
from ..ampl.language.tree import ALWAYS, Node, needs_brackets, text
from ..ampl.rendering.forms import Problem
from ..engines.translator import translate
from ..market.linear_market import dual_name

_SYMBOLS = {
    "<=": r"\le",
    ">=": r"\ge",
    "<>": r"\ne",
    "*": r"\cdot",
    "..": r"\ldots",
    "in": r"\in",
    "not in": r"\notin",
    "within": r"\subseteq",
    "not within": r"\not\subseteq",
    "diff": r"\setminus",
    "symdiff": r"\triangle",
    "inter": r"\cap",
    "union": r"\cup",
    "cross": r"\times",
    "and": r"\wedge",
    "or": r"\vee",
    "not": r"\neg",
    "minus": "-",
    "binary": r"\in \{0, 1\}",
    "integer": r"\in \mathbb{Z}",
}
_ITERATED = ("sum", "prod", "min", "max", "exists", "forall")
_LINE_WIDTH = 75
_MATH = {"≤": "le", "≥": "ge", "≠": "ne", "≈": "approx", "→": "to", "←": "leftarrow", "⇒": "Rightarrow", "∞": "infty"}
_MATH |= {"∑": "sum", "∈": "in", "∀": "forall", "Δ": "Delta", "Σ": "Sigma", "Ω": "Omega", "×": "times", "±": "pm"}
_MATH |= {"·": "cdot", "µ": "mu", "°": "circ"}
_SPECIAL = {char: "\\" + char for char in "&%$#_{}"} | {"\\": r"\textbackslash{}", "−": "$-$", "€": "EUR", "£": "GBP"}
_SPECIAL |= {"~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}", ">": r"\textgreater{}"}
_SPECIAL |= {char: rf"\ensuremath{{\{command}}}" for char, command in _MATH.items()}
_KNOWN_TO_PDFLATEX = "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝßàáâãäåæçèéêëìíîïñòóôõöøùúûüýÿŒœŁłŠšŽžČč–—‘’“”…"
_GREEK = {"alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "lambda", "mu", "nu"}
_GREEK |= {"xi", "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi", "psi", "omega"}
_DATA = ("set", "parameter")
_BRACKETS = r"$[\![c]\!]$ is 1 if the condition $c$ holds, and 0 otherwise."


def escape(words: str) -> str:
    return "".join(map(_character, unicodedata.normalize("NFC", words)))


def _character(char: str) -> str:
    """Return a character as LaTeX. pdflatex stops at any that it has no command for."""
    name, (kind, *_) = unicodedata.name(char, ""), unicodedata.decomposition(char).split() or [""]
    if char in _SPECIAL:
        return _SPECIAL[char]
    if (char.isascii() and char.isprintable()) or char in _KNOWN_TO_PDFLATEX:
        return char
    if kind in ("<sub>", "<super>"):
        return rf"\text{kind.strip('<>')}script{{{escape(unicodedata.normalize('NFKC', char))}}}"
    if (greek := name.removeprefix("GREEK SMALL LETTER ").lower().replace("lamda", "lambda")) in _GREEK:
        return rf"\ensuremath{{\{greek}}}"
    plain = "".join(part for part in unicodedata.normalize("NFKD", char) if not unicodedata.combining(part))
    if char.isspace() or (plain != char and plain.isascii()):
        return " " if char.isspace() else escape(plain)
    return f"[U+{ord(char):04X}]"


def _word(word: str) -> str:
    return (
        r"\infty"
        if word == "Infinity"
        else word
        if len(word) == 1 and word.isalpha()
        else rf"\mathrm{{{escape(word)}}}"
    )


def _symbol(kind: str) -> str:
    return _SYMBOLS.get(kind) or (kind if kind in "+-/<>=" else rf"\mathbin{{{_word(kind)}}}")


def _domain(node: Node) -> str:
    condition = rf" \colon {_write(node.parts[-1])}" if node.parts[-1] != ALWAYS else ""
    return ", ".join(map(_write, node.parts[:-1])) + condition


def _write(node: Node) -> str:
    kind, parts = node.kind, node.parts
    if kind in ("number", "string"):
        return node.word if kind == "number" else rf"\text{{{escape(node.word)}}}"
    if kind in ("suffix", "piecewise"):
        return rf"\text{{{escape(text(node))}}}"
    if kind in ("name", "call", "tuple"):
        inner = " , ".join(map(_write, parts))
        return _word(node.word) * bool(node.word) + (
            (f"_{{{inner}}}" if parts else "") if kind == "name" else f"({inner})"
        )
    if kind == "indexing":
        return rf"\{{{_domain(node)}\}}"
    if kind == "if":
        return _conditional(*parts)
    sides = [f"({_write(part)})" if needs_brackets(node, at) else _write(part) for at, part in enumerate(parts)]
    if kind == "iterated":
        return (
            "\\" + node.word if node.word in _ITERATED else _word(node.word)
        ) + f"_{{{_domain(parts[0])}}} {sides[1]}"
    if kind == "^":
        return f"{{{sides[0]}}}^{{{_write(parts[1])}}}"
    return f"{_symbol(kind)} {sides[0]}" if len(sides) == 1 else f" {_symbol(kind)} ".join(sides)


def _conditional(condition: Node, value: Node, otherwise: Node | None = None) -> str:
    if otherwise is None:
        factor = f"({_write(value)})" if value.kind in ("+", "-") else _write(value)
        return rf"[\![{_write(condition)}]\!] \, {factor}"
    cases = rf"{_write(value)} & \text{{if }} {_write(condition)} \\ {_write(otherwise)} & \text{{otherwise}}"
    return rf"\begin{{cases}} {cases} \end{{cases}}"


def _pieces(lead: str, node: Node) -> list[tuple[str, str, int]]:
    """Return each term with what leads into it, and about how wide it is. A factor before a long sum opens a
    bracket."""
    if node.kind in ("+", "-"):
        last = _write(node.parts[1])
        last = f"({last})" if needs_brackets(node, 1) else last
        return [*_pieces(lead, node.parts[0]), (node.kind, last, len(text(node.parts[1])))]
    if node.kind == "*" and node.parts[1].kind in ("+", "-") and len(text(node)) > _LINE_WIDTH:
        *first, (sign, last, width) = _pieces(
            rf"{lead} {_write(node._replace(parts=(node.parts[0], Node('number'))))} (", node.parts[1]
        )
        return [*first, (sign, f"{last})", width)]
    return [(lead, _write(node), len(text(node)))]


def _variable(item: Declaration) -> str:
    itself = _word(item.name) + (f"_{{{','.join(item.dummies)}}}" if item.dummies else "")
    given = {word: "" if value is None else _write(value) for word, value in item.statement.attributes}
    if given.keys() == {">=", "<="}:
        return rf"{given['>=']} \le {itself} \le {given['<=']}"
    return f"{itself} " + (
        ", ".join(f"{_symbol(word)} {value}".strip() for word, value in given.items()) or r"\in \mathbb{R}"
    )


def lines_of(item: Declaration) -> list[str]:
    """Return a variable, constraint or objective, broken between terms so that it fits a page."""
    domain = [rf"\quad \forall\, {_domain(item.statement.indexing)}"] if item.statement.indexing else []
    if item.kind == "variable":
        return [_variable(item), *domain]
    opening = rf"\{item.statement.keyword[:3]} \;" if item.kind == "objective" else ""
    lines, used = [""], 0
    for chain, first in zip(item.chains, (opening, r"\;\perp\;"), strict=False):
        for relation, side in zip((first, *map(_symbol, chain.relations)), chain.sides, strict=True):
            for lead, term, width in _pieces(relation, side):
                if used and used + width > _LINE_WIDTH and width > 6:
                    lines, used = [*lines, "{}"], 0
                lines[-1], used = f"{lines[-1]} {lead} {term}".strip(), used + width
    return lines + domain


def listing_of(problem: Problem, conditions: Problem) -> pd.DataFrame:
    """Return a problem's families as a table. `conditions` is the MPEC, in which every dual has a name."""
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
