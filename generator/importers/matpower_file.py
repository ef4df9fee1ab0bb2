"""The matrices of a MATPOWER file, each row with its line.

matpowercaseframes is not used: it joins rows that share a line, and ignores code that rescales a matrix.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError, quoted
from ..inputs.text import read_text

_LEAST_COLUMNS = {"bus": 5, "gen": 10, "branch": 11, "gencost": 5, "dcline": 3}
_OPTIONAL = ("dcline",)
_MAY_BE_INFINITE = {"gen": (3, 4, 9), "branch": (5, 6, 7, 11, 12)}  # limits, by column from 0


@dataclass(frozen=True)
class MatpowerFile:
    name: str
    base_mva: float
    matrices: dict[str, list[tuple[int, list[float]]]]
    other_fields: list[str]


def read_matpower(path: Path) -> MatpowerFile:
    text = re.sub(r"\r\n?", "\n", read_text(path))
    text = re.sub(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", lambda block: "\n" * block[0].count("\n"), text)
    text = re.sub(r"'[^'\n]*'|[%#].*", lambda match: match[0] if match[0][0] == "'" else "", text)
    returned = re.search(r"function\s+(\w+)\s*=", text)
    field = rf"\b{returned[1] if returned else 'mpc'}\.(\w+)\s*"
    problems, matrices = [], {}

    def line_at(position: int) -> int:
        return text.count("\n", 0, position) + 1

    for match in re.finditer(field + r"\([^=\n]*\)\s*=(?!=)", text):
        if match[1] in _LEAST_COLUMNS:
            problems.append(
                f"{path.name}, line {line_at(match.start())}: code changes the {match[1]} matrix, and code is not run "
                "here. Load the case in MATPOWER and write it out with savecase."
            )
    for match in re.finditer(field + r"=\s*\[([^\[\]]*)\](?=[ \t]*(?:;|\n|$))", text):
        if match[1] in _LEAST_COLUMNS:
            matrices[match[1]] = _rows(match[1], match[2], line_at(match.start(2)), path.name, problems)
    base = re.search(field.replace(r"(\w+)", "baseMVA") + r"=\s*(\d+\.?\d*(?:[eE][+-]?\d+)?)[ \t]*(?:;|\n)", text)
    missing = [name for name in _LEAST_COLUMNS if name not in (*matrices, *_OPTIONAL)]
    if missing := missing + ["baseMVA"] * (base is None or not float(base[1]) > 0):
        problems.append(
            f"{path.name}: no plain value was found for mpc.{', mpc.'.join(missing)}. "
            "A case of version 2 with costs is needed."
        )
    if problems or base is None:
        raise InputError(*problems)
    fields = dict.fromkeys(re.findall(field + r"[.\w]*\s*=", text))
    known = {*_LEAST_COLUMNS, "baseMVA", "version", "areas", "bus_name", "gentype", "genfuel", "dclinecost"}
    return MatpowerFile(path.name, float(base[1]), matrices, [name for name in fields if name not in known])


def _rows(name: str, body: str, first_line: int, file: str, problems: list[str]) -> list[tuple[int, list[float]]]:
    rows, carried = [], ""
    for number, line in enumerate(body.split("\n"), start=first_line):
        line, continued, _ = (carried + line).partition("...")
        carried = line + " " if continued else ""
        for words in filter(None, (row.replace(",", " ").split() for row in line.split(";") if not continued)):
            where = f"{file}, line {number}, {name}"
            try:
                values = [float(word) for word in words]
            except ValueError as error:
                problems.append(f"{where}: {quoted(str(error).partition(': ')[2].strip(chr(39)))} is not a number.")
                continue
            used = values if name == "gencost" else values[: _LEAST_COLUMNS[name]]
            odd = [
                i
                for i, v in enumerate(used)
                if math.isnan(v) or (math.isinf(v) and i not in _MAY_BE_INFINITE.get(name, ()))
            ]
            if len(values) < _LEAST_COLUMNS[name]:
                problems.append(f"{where}: the row has {len(values)} columns and needs {_LEAST_COLUMNS[name]}.")
            elif odd:
                problems.append(f"{where}, column {odd[0] + 1}: {words[odd[0]]} is not a finite number.")
            else:
                rows.append((number, values))
    return rows
