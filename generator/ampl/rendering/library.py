"""The templates in use: the bundled ones, with a user's files and blocks laid over them."""

import os
import re
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from importlib.resources import files
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from jinja2.ext import Extension
from jinja2.lexer import Token, TokenStream

from ...case.tables.text import read_text
from ...errors import InputError, check_path, did_you_mean, quoted

MACROS, PLANTS = "macros.j2", "own_plants.j2"
_ORIGIN = re.compile("\x00([^\x00]*)\x00")
_NOT_CODE = re.compile(r"""\x00[^\x00]*\x00|#[^\n]*|/\*.*?\*/|'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\"""", re.S)
_IS_EMPTY = re.compile(r"[-+\s]*%}\s*")  # the text of a block, from its name on
NONE = "none"
_BLOCKS_OF_TERMS = re.compile(r"extra_\w+_terms|extra_profit|extra_rents")


class Pair(NamedTuple):
    name: str
    indexing: str
    slack: str
    dual: str


class Rendered(NamedTuple):
    text: str
    pairs: tuple[Pair, ...]
    origins: tuple[str, ...]  # for each line of the text, the template and line that it came from

    def origin(self, line: int) -> str:
        return self.origins[min(line, len(self.origins)) - 1]


@lru_cache(maxsize=1)
def bundled_sources() -> dict[str, str]:
    folder = Path(str(files("pricemaker.templates")))
    return {path.name: path.read_text(encoding="utf-8") for path in sorted(folder.glob("*.j2"))}


@dataclass(frozen=True)
class Templates:
    """`Templates` are the bundled ones with a user's laid over them. `own` holds a user's files as name and text, so
    that other processes need no access to their folder."""

    own: tuple[tuple[str, str], ...] = ()
    were_chosen: bool = field(default=False, compare=False)  # the user named a folder, or asked for none

    @classmethod
    def from_folder(cls, folder: str | os.PathLike[str] | None) -> "Templates":
        check_path("templates", folder)
        if folder is None:
            return cls()
        if str(folder) == NONE and not Path(folder).is_dir():
            return cls(were_chosen=True)
        paths = sorted(Path(folder).glob("*.j2"))
        if not paths:
            raise InputError(f"{folder}: this is not a folder with .j2 files. `pricemaker templates DIR` makes one.")
        texts = ((path.name, re.sub(r"\r\n?", "\n", read_text(path))) for path in paths)
        edited = tuple(item for item in texts if item[1] != bundled_sources().get(item[0]))
        for name in (name for name, text in edited if only_shares_a_name(name, text)):
            raise InputError(
                f"{name}: it would replace the bundled template of that name, and has none of its blocks. Rename it."
            )
        return cls(edited, were_chosen=True)

    @property
    def additions(self) -> dict[str, str]:
        """Return the user's files that replace no bundled one."""
        return {name: text for name, text in self.own if name not in bundled_sources()}

    @property
    def state_plants(self) -> bool:
        """Return the switch `plants`. Their limits count as an edit of the company's, so that one mechanism serves
        both."""
        return PLANTS in dict(self.own)

    def with_plants(self, are_stated: bool) -> "Templates":
        if are_stated == self.state_plants:
            return self
        if not are_stated:
            return replace(self, own=tuple(item for item in self.own if item[0] != PLANTS))
        return replace(self, own=(*self.own, (PLANTS, bundled_sources()[PLANTS])))

    @property
    def state_only_plants(self) -> bool:
        return self == Templates().with_plants(True)

    @property
    def may_have_products(self) -> bool:
        return any(
            name == "unit_variables" and "var" in text for _, source in self.own for name, text in _blocks(source)
        )

    def borrow(self, name: str) -> bool:
        """Return whether the user's additions use a parameter that they do not declare."""
        code = re.sub("#.*", "", "\n".join(self.additions.values()))
        return bool(re.search(rf"\b{name}\b", code)) and not re.search(rf"\b(param|var|set)\s+{name}\b", code)

    def pair_writer(self, style: str) -> Callable[..., str]:
        """Return the macro `complementarity`, for a model that is not made from templates."""
        writer: Callable[..., str] = _Renderer(self, {"pairs": style}).complementarity
        return writer

    def check_knows(self, switches: list[str]) -> None:
        """Refuse templates that do not know a switch that the case needs. Text that replaces bundled text must not
        silently leave out a part of the market that the case has."""
        bundled_blocks = {name: text for source in bundled_sources().values() for name, text in _blocks(source)}
        for file, text in self.own if switches else ():
            replaced = [(bundled_blocks.get(name, ""), own) for name, own in _blocks(text) if "super()" not in own]
            for theirs, ours in replaced if file in self.additions else [(bundled_sources()[file], text)]:
                for switch in (s for s in switches if _asks_for(s, theirs) and not _asks_for(s, ours)):
                    raise InputError(
                        f'{file}: this case needs the parts under the switch "{switch}", which the bundled template '
                        "has and this one lacks. Copy them out again with `pricemaker templates DIR`."
                    )

    def render(self, name: str, **context: Any) -> Rendered:
        """Return a model, with its pairs and the origin of each line."""
        text, pairs = self._marked(name, context)
        lines: list[str] = []
        origins: list[str] = []
        for marked in text.split("\n"):
            line, found = _ORIGIN.sub("", marked).rstrip(), _ORIGIN.search(marked)
            if line or (lines and lines[-1]):
                lines.append(line)
                origins.append(found[1] if found else "")
        for position in reversed(range(len(origins) - 1)):
            origins[position] = origins[position] or origins[position + 1]
        return Rendered("\n".join(lines).rstrip("\n") + "\n", pairs, tuple(origins))

    def text(self, name: str, **context: Any) -> str:
        return _ORIGIN.sub("", self._marked(name, context)[0])

    def _marked(self, name: str, context: dict[str, Any]) -> tuple[str, tuple[Pair, ...]]:
        try:
            renderer = _Renderer(self, context)
            return renderer.part(name), tuple(renderer.pairs)
        except jinja2.TemplateSyntaxError as error:
            raise InputError(f"{error.filename}, line {error.lineno}: {error.message}") from None
        except InputError:
            raise
        except Exception as error:  # a template can raise anything that Python can
            frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename.endswith(".j2")]
            if not frames:
                raise
            frame = next((frame for frame in reversed(frames) if frame.filename in dict(self.own)), frames[-1])
            cause = f"there is no template {error}" if isinstance(error, jinja2.TemplateNotFound) else error
            raise InputError(f"{frame.filename}, line {frame.lineno}: {cause}") from None


def code_of(text: str) -> str:
    """Return the text with comments and the insides of strings blanked out, and everything in its place."""

    def blank(found: re.Match[str]) -> str:
        inside = re.sub(r"[^\n]", " ", found[0])
        return f"'{inside[2:]}'" if found[0][0] in "'\"" else inside

    return _NOT_CODE.sub(blank, text)


def _as_terms(text: str) -> str:
    """Return text that is safe in the middle of a sum. It needs a sign, and an `if` would swallow the terms after
    it."""
    code = code_of(text).rstrip()
    if not code:
        return text
    if code.endswith(";"):
        return _as_terms(text[: len(code) - 1] + text[len(code) :])
    depths = list(accumulate((char in "([{") - (char in ")]}") for char in code))
    outermost = "".join(char if depth == 0 or char == "\n" else " " for char, depth in zip(code, depths, strict=True))
    # A line with a sign and an `if` of its own is a new term, unless the line before waits for its branch.
    signed_ifs = re.finditer(r"^[ \t]*[+-].*\bif\b", outermost, re.M)
    starts = [m.start() for m in signed_ifs if not re.search(r"(\A|\bthen|\belse)\s*\Z", code[: m.start()])]
    terms = []
    for start, end in pairwise([0, *starts, len(text)]):
        term, first = text[start:end], len(code[start:end]) - len(code[start:end].lstrip())
        if re.search(r"\bif\b", outermost[start:end]):
            last = len(code[start:end].rstrip())
            term = f"{term[:first]}+ ({term[first:last].removeprefix('+').lstrip(' ')}){term[last:]}"
        elif term[first] not in "+-":
            term = f"{term[:first]}+ {term[first:]}"
        terms.append(term)
    return "".join(terms)


def _blocks(source: str) -> list[tuple[str, str]]:
    """Return each block's name, and its text up to the end of the block."""
    found, opened = [], []
    for tag in re.finditer(r"{%[-+]?\s*(?:block\s+(\w+)|endblock)", source):
        if tag[1]:
            opened.append(tag)
        elif opened:
            start = opened.pop()
            found.append((start[1], source[start.end() : tag.start()]))
    return found


def only_shares_a_name(name: str, text: str) -> bool:
    """Return whether a user's file is named like a bundled one, and has only blocks that belong to others."""
    ours, theirs = ({block for block, _ in _blocks(source)} for source in (text, bundled_sources().get(name, text)))
    return bool(ours) and ours.isdisjoint(theirs)


def _asks_for(switch: str, source: str) -> bool:
    return bool(re.search(rf"\bif (not )?{switch}\b", source))


class _MarkOrigins(Extension):
    """This extension ends every line of output with where it came from. Lines of a macro take the mark of its
    caller."""

    def filter_stream(self, stream: TokenStream) -> Iterator[Token]:
        for token in stream:
            if token.type == "data" and stream.name != MACROS:
                *lines, rest = token.value.split("\n")
                marked = (f"{line}\x00{stream.filename}, line {token.lineno + i}\x00\n" for i, line in enumerate(lines))
                token = Token(token.lineno, "data", "".join(marked) + rest)
            yield token


def _where(indexing: str, condition: str) -> str:
    """Add a condition to an indexing expression."""
    inner = indexing.strip()[1:-1].strip()
    if not inner:
        raise ValueError('a pair needs an indexing expression. For a single one, use "{k in 1..1}".')
    if re.match(r"if\b", inner):
        return f"{{if ({inner[2:].strip()}) and {condition}}}"
    outermost = re.sub(r"\{[^{}]*\}", lambda match: " " * len(match[0]), inner)
    if ":" not in outermost:
        return f"{{{inner}: {condition}}}"
    colon = outermost.index(":")
    return f"{{{inner[:colon]}: ({inner[colon + 1 :].strip()}) and {condition}}}"


@lru_cache(maxsize=16)
def _environment(templates: Templates) -> jinja2.Environment:
    sources = bundled_sources() | dict(templates.own)

    def load(name: str) -> tuple[str, str, None] | None:
        return (sources[name], name, None) if name in sources else None

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(load),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        extensions=[_MarkOrigins],
    )
    environment.filters["where"] = _where
    return environment


def _render_in_turn(blocks: list[Any], are_terms: bool, context: Any) -> Iterator[str]:
    for block in blocks:
        text = "".join(block(context))
        text = _as_terms(text) if are_terms else text
        yield text + ("\n" if "#" in text.rpartition("\n")[2] else "")  # or its comment would swallow the next line


class _Renderer:
    def __init__(self, templates: Templates, context: dict[str, Any]) -> None:
        self.environment = _environment(templates)
        self.overrides = self._block_overrides(templates)
        self.pairs: list[Pair] = []
        macros = vars(self.environment.get_template(MACROS).make_module(context))
        self.write_pair = macros.get("complementarity")
        self.context = context | macros | {"part": self.part, "complementarity": self.complementarity}

    def _block_overrides(self, templates: Templates) -> dict[str, list[Any]]:
        """Return the blocks of the user's files that replace no bundled file. Only a block that adds may be in
        several."""
        overrides: dict[str, list[Any]] = {}
        known = (
            {name: text for source in bundled_sources().values() for name, text in _blocks(source)}
            if templates.own
            else {}
        )
        for name in templates.additions:
            blocks = self.environment.get_template(name).blocks
            if not blocks and not any(name in text for _, text in templates.own):
                raise InputError(
                    f"{name}: this file has no block and replaces no bundled template, so it would do nothing."
                    + did_you_mean(name, bundled_sources())
                )
            for block, function in blocks.items():
                if block not in known or (block in overrides and not _IS_EMPTY.fullmatch(known[block])):
                    fault = "is in no bundled template"
                    if block in overrides:
                        fault = "replaces bundled text, and so does another file. Keep one of the two"
                    text = dict(templates.own)[name]
                    opening = re.search(rf"block\s+{block}\b", text)
                    line = text.count("\n", 0, opening.start() if opening else 0) + 1
                    hint = did_you_mean(block, set(known) - {block}) * (block not in known)
                    raise InputError(f"{name}, line {line}: the block {quoted(block)} {fault}.{hint}")
                overrides.setdefault(block, []).append(function)
        return overrides

    def part(self, name: str) -> str:
        template = self.environment.get_template(name)
        context = template.new_context(self.context)
        for block, stack in context.blocks.items():
            own, is_of_terms = self.overrides.get(block, []), bool(_BLOCKS_OF_TERMS.fullmatch(block))
            under = [step for function in own for step in (function, *stack)]  # what each one's super() finds
            if is_of_terms or own[1:]:
                under.insert(0, partial(_render_in_turn, own or stack[:1], is_of_terms))
            stack[:0] = under
        try:
            return "".join(template.root_render_func(context))
        except Exception:
            self.environment.handle_exception()  # puts the template's own lines into the traceback

    def complementarity(self, name: str, indexing: str, index: str, slack: str, dual: str) -> str:
        if self.write_pair is None:
            raise InputError(f"{MACROS}: the macro complementarity is missing.")
        self.pairs.append(Pair(name, indexing, slack, dual))
        return str(self.write_pair(name, indexing, index, slack, dual))
