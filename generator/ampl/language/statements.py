"""Text in AMPL, cut into declarations, data and commands. Nothing is evaluated here."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, quoted

MOST_NESTING = 30  # of commands within commands, and of files within files
_STRING = r"""'(?:[^'\n\\]|''|\\\n?)*+'|"(?:[^"\n\\]|""|\\\n?)*+\""""
_COMMENT = r"#[^\n]*|/\*.*?\*/"
_SPACE = re.compile(rf"(?:\s+|{_COMMENT})*+", re.S)
_WORD = re.compile(r"s\.t\.|\w+|")
_TEXT = rf"{_STRING}|{_COMMENT}|/(?!\*)"
_STATEMENT = re.compile(rf"""(?:[^;'"#/<]+|<<[^;]*;|<|{_TEXT})*+""", re.S)
_DATA = re.compile(rf"""(?:[^;'"#/i]+|'[^'\n\\]*'|\Bi|i(?!nclude\s)|{_TEXT})*+""", re.S)
_TOKEN = re.compile(rf"{_STRING}|{_COMMENT}|\w+|\s+|.", re.S)
_FILE_NAME = re.compile(rf"{_STRING}|\([^;]*\)|[^\s;#]*")
_STRING_OR_COMMENT = re.compile(rf"({_STRING})|{_COMMENT}", re.S)
_NAMES_A_CONSTRAINT = re.compile(r"\s*(\{(?:[^{};]|\{[^{};]*\})*+\}\s*)?:(?!=)")
_MAY_HAVE_A_COLON = ("param", "var", "check", "for", "display", "print", "printf", "expand")
_AWAITS_A_SET = re.compile(r"(\b(in|within|sum|prod|min|max|setof|union|inter|diff|cross|exists|forall)|\()\s*$")
_IN_FULL, _BEFORE_A_FILE = {"dat": "data", "mod": "model"}, re.compile(r"[ \t]+[\w./]")
READS_A_FILE = ("model", "data", "commands")


class File(NamedTuple):
    """`File` is text with a name. A generated one has, for each line, the place that it came from."""

    name: str
    text: str
    origins: tuple[str, ...] = ()
    first_line: int = 1  # if the text is only a part of the file
    path: Path | None = None

    def place(self, line: int) -> str:
        if self.origins:
            return self.origins[min(line, len(self.origins)) - 1]
        return f"{self.name}, line {self.first_line + line - 1}"


@dataclass(eq=False, slots=True)
class Piece:
    """`Piece` is one statement. `code` has no comments and no semicolon. Of a compound command, it is the indexing or
    the condition."""

    word: str
    code: str
    file: File
    line: int
    span: tuple[int, int] = (0, 0)  # in the file, with the semicolon
    comments: str = ""  # all that stands between the statement before and this one
    is_data: bool = False
    body: tuple["Piece", ...] = ()
    otherwise: tuple["Piece", ...] = ()
    label: str = ""  # of a loop
    last_condition: str = ""  # of a `repeat`

    def place(self, word: str = "", offset: int = 0) -> str:
        """Return the file and the line: of this offset in the code, or else of the last use of `word`."""
        uses = list(re.finditer(rf"(?<!\w){re.escape(word)}(?!\w)", self.code)) if word else []
        return self.file.place(self.line + self.code.count("\n", 0, uses[-1].start() if uses else offset))

    def error(self, cause: str, word: str = "", offset: int = 0) -> InputError:
        return InputError(f"{self.place(word, offset)}: {cause}")

    @property
    def rest(self) -> str:
        """Return the code after its first word."""
        return self.code.removeprefix(self.word)

    def flattened(self) -> Iterator["Piece"]:
        yield self
        for piece in (*self.body, *self.otherwise):
            yield from piece.flattened()


def without_comments(code: str) -> str:
    """Blank out the comments, and keep every line where it is."""
    if "#" not in code and "/*" not in code:
        return code
    return _STRING_OR_COMMENT.sub(lambda found: found[1] or " " + "\n" * found[0].count("\n"), code)


def _no_files(piece: Piece) -> File:
    raise piece.error("no file can be included here. Put its text in its place.")


class Scanner:
    """A `Scanner` gives one statement at a time, since what a script has done so far decides which file an `include`
    opens."""

    def __init__(self, file: File, is_data: bool = False, open_file: Callable[[Piece], File] = _no_files) -> None:
        self.file, self.at, self.is_data, self._open_file = file, 0, is_data, open_file
        self.met_an_end = False
        self._counted = 0, 1  # an offset, and its line
        self._including: list[tuple[File, int, bool]] = []

    def __iter__(self) -> Iterator[Piece]:
        while piece := self._statement(0):
            if piece.word == "}":
                raise piece.error("this brace closes nothing.")
            yield piece

    def _here(self, word: str = "", code: str = "") -> Piece:
        offset, line = self._counted if self._counted[0] <= self.at else (0, 1)
        self._counted = self.at, line + self.file.text.count("\n", offset, self.at)
        return Piece(word, code, self.file, self._counted[1])

    def _take(self, pattern: re.Pattern[str]) -> str:
        found = pattern.match(self.file.text, self.at)
        assert found is not None  # each pattern matches an empty text
        self.at = found.end()
        return found[0]

    def _takes(self, *words: str) -> str:
        """Return the next word or sign, and pass it, if it is one of these."""
        before = self.at
        self._take(_SPACE)
        found = _TOKEN.match(self.file.text, self.at)
        is_wanted = found is not None and found[0] in words
        self.at = found.end() if found and is_wanted else before
        return found[0] if found and is_wanted else ""

    def _statement(self, depth: int) -> Piece | None:
        comments = ""
        while True:
            comments += self._take(_SPACE)
            start, first = self.at, self._here()
            word = self._take(_WORD)
            word = _IN_FULL.get(word, word) if _BEFORE_A_FILE.match(self.file.text, self.at) else word
            is_a_name = bool(_NAMES_A_CONSTRAINT.match(self.file.text, self.at)) and word not in _MAY_HAVE_A_COLON
            if (word == "end" and not is_a_name) or start == len(self.file.text):
                if not self._leave_a_file():
                    self.met_an_end = word == "end"
                    return None
            elif word == "include" and not is_a_name:
                self._include(replace(first, word=word), ends_a_statement=True)
            elif word in ("data", "model") and self._takes(";"):
                self.is_data = word == "data"
            elif word or not self._takes(";"):
                break
        first = Piece("subject" if is_a_name else word, "", first.file, first.line, comments=comments)
        if not word and self._takes("}"):
            return replace(first, word="}")
        self.is_data &= word in ("set", "param", "var")
        if first.word in ("for", "repeat", "if"):
            return self._compound(first, depth + 1)
        if first.word in READS_A_FILE:
            self._take(_SPACE)
            first = replace(first, code=self._take(_FILE_NAME))
            self._takes(";")
            return first
        self.at = start
        code = self._data(first) if self.is_data else self._up_to_its_end(first, depth > 0)
        return Piece(first.word, code, first.file, first.line, (start, self.at), comments, self.is_data)

    def _include(self, command: Piece, ends_a_statement: bool) -> None:
        self._take(_SPACE)
        included = self._open_file(replace(command, code=self._take(_FILE_NAME)))
        if ends_a_statement:
            self._takes(";")
        if len(self._including) >= MOST_NESTING:
            raise command.error(f"files include each other more than {MOST_NESTING} deep. Does one include itself?")
        self._including.append((self.file, self.at, self.is_data))
        self.file, self.at, self._counted = included, 0, (0, 1)

    def _leave_a_file(self) -> bool:
        if not self._including:
            return False
        self.file, self.at, was_data = self._including.pop()
        self.is_data, self._counted = self.is_data and was_data, (0, 1)
        return True

    def _up_to_its_end(self, first: Piece, is_in_a_block: bool) -> str:
        start, code, depth = self.at, without_comments(self._take(_STATEMENT)), 0
        for token in _TOKEN.finditer(self.file.text, start, self.at) if is_in_a_block and "}" in code else ():
            if (
                depth := depth + (token[0] == "{") - (token[0] == "}")
            ) < 0:  # a block's last command needs no semicolon
                self.at = token.start()
                return without_comments(self.file.text[start : self.at])
        self._end(first, may_be_the_last=first.word in ("solve", "quit", "exit", "display"))
        return code

    def _data(self, first: Piece) -> str:
        """Read a data statement, of which any part may stand in an included file."""
        code = without_comments(self._take(_DATA))
        while not self.file.text.startswith((";", "'", '"', "/*"), self.at):
            if self._takes("include"):
                self._include(self._here("include"), ends_a_statement=False)
            elif not self._leave_a_file():
                break
            code += " " + without_comments(self._take(_DATA)).replace("\n", " ")  # errors name the `include`'s line
        self._end(first)
        return code

    def _end(self, first: Piece, may_be_the_last: bool = False) -> None:
        sign = self.file.text[self.at : self.at + 1]
        if sign and sign != ";":
            raise self._here().error(f"this {'comment' if sign == '/' else 'quote'} is never closed.")
        if not sign and not may_be_the_last:
            raise first.error("this statement has no semicolon. Is the file cut short?")
        self.at += len(sign)

    def _compound(self, first: Piece, depth: int) -> Piece:
        if depth > MOST_NESTING:
            raise first.error(f"commands are nested more than {MOST_NESTING} deep. Join some of the loops.")
        if first.word == "if":
            condition = self._up_to(first, "then")
            self._takes("then")
            body = self._body(first, depth)
            has_else = self._takes("else") or (self._takes(";") and self._takes("else"))
            otherwise = self._body(first, depth) if has_else else ()
            return replace(first, code=condition, body=body, otherwise=otherwise)
        condition = self._loop_condition(first, "{")
        self._take(_SPACE)
        label = "" if condition else self._take(_WORD)
        if first.word == "for":
            if not self._takes("{"):
                raise first.error("`for` needs an indexing, as in for {t in T}.")
            indexing = "{" + self._up_to(first, "}") + self._takes("}")
            self._takes(":")  # as MathProg allows
            return replace(first, code=indexing, label=label, body=self._body(first, depth))
        condition = condition or self._loop_condition(first, "{")
        body = self._body(first, depth)
        return replace(first, code=condition, label=label, body=body, last_condition=self._loop_condition(first, ";"))

    def _loop_condition(self, first: Piece, end: str) -> str:
        """Return the condition under which a `repeat` goes on, if one stands here."""
        word = self._takes("while", "until")
        return word and f"{'not ' if word == 'until' else ''}({self._up_to(first, end)})"

    def _up_to(self, first: Piece, end: str) -> str:
        """Return the text before the first `end` that is within no brackets."""
        start, depth = self.at, 0
        for token in _TOKEN.finditer(self.file.text, start):
            if token[0] == end and not depth:
                code = without_comments(self.file.text[start : token.start()])
                if end != "{" or (code.strip() and not _AWAITS_A_SET.search(code[-100:])):
                    self.at = token.start()
                    return code
            if token[0] == ";":
                break
            depth += (token[0] in ("(", "[", "{")) - (token[0] in (")", "]", "}"))
        raise first.error(f"this `{first.word}` lacks its `{end}`.")

    def _body(self, first: Piece, depth: int) -> tuple[Piece, ...]:
        is_a_block, pieces = self._takes("{"), list[Piece]()
        if not is_a_block and self._takes(";"):
            return ()
        while piece := self._statement(depth):
            if piece.word == "}" and is_a_block:
                return tuple(pieces)
            if piece.word == "}":
                break
            if not is_a_block:
                return (piece,)
            pieces.append(piece)
        raise first.error(f"the commands of this `{first.word}` have no end. Is a brace or a semicolon missing?")


def option_as_a_statement(option: str, given: str, word: str = "") -> Piece:
    """Return the text of an option as a command, whose errors name that option."""
    return Piece(word, f"{word} {given}", File(option, given, (f"{option} {quoted(given)}",)), 1)
