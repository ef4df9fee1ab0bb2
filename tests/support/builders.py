"""Small markets for tests: written out by hand, or drawn from a seed."""

import io
import json
import os
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest

import pricemaker as pm
from pricemaker.ampl.rendering.forms import Problem
from pricemaker.ampl.rendering.library import Rendered
from pricemaker.engines import highs
from pricemaker.engines.translator import translate
from pricemaker.runtime.deadline import Deadline

ROOT = Path(__file__).parents[2]
MARKETS = ROOT / "tests" / "markets"
FAULTS = ROOT / "tests" / "faults"
EXAMPLES = ROOT / "docs" / "examples"


def seeds(quick, all_told):
    """The later ones run only with `-m slow`."""
    return slow_but(range(all_told), *range(quick))


def slow_but(values, *quick):
    return [pytest.param(value, marks=[pytest.mark.slow] * (value not in quick)) for value in values]


def expected(folder, key="profit"):
    return json.loads((folder / "expected.json").read_text())[key]


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), encoding="utf-8")


def table(text):
    return pd.read_csv(io.StringIO(text.strip()), skipinitialspace=True, dtype=str, keep_default_na=False)


def case(units, supply, demand, lines=None, availability=None, periods=1, **settings):
    tables = [None if text is None else table(text) for text in (units, supply, demand, lines, availability)]
    return pm.Case(*tables, strategic_owner="us", periods=periods, **settings)


def solve(source, **options):
    return pm.solve(source, **({"engine": "embedded"} | options))


POSIX = pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")


def all_end(processes):
    for _ in range(300):
        try:
            if all(not p.is_running() or p.status() == psutil.STATUS_ZOMBIE for p in processes):
                return True
        except psutil.NoSuchProcess:
            continue
        time.sleep(0.1)
    return False


NAMES = [
    "two words",
    'O\'Hara "x"',
    "São João",
    "007",
    "7",
    "a'; end; shell 'x",
    "x" * 300,
    "x" * 299 + "y",
    "'" * 31,
    "=1+1",
    "'=1+1",
    "<script>alert(1)</script>",
    "line\nbreak\\",
    "{{ 7*7 }} #$x^$",
    "NA",
    "1e3",
    "a,b]",
    "東京",
]


def awkward_case(names):
    """A chain of buses. Each name serves as a bus, a unit, a block, a consumer and a line."""
    owners, count = [names[0]] + [f"{names[1]} rival"] * (len(names) - 1), len(names)
    return pm.Case(
        pd.DataFrame({"unit": names, "bus": names, "owner": owners}),
        pd.DataFrame({"unit": names, "block": names, "quantity": 10, "price": range(count)}),
        pd.DataFrame({"consumer": names, "bus": names, "block": names, "quantity": 6, "price": 50}),
        pd.DataFrame(
            {"line": names[1:], "from_bus": names[:-1], "to_bus": names[1:], "susceptance": 500, "capacity": 15}
        ),
        strategic_owner=names[0],
        periods=1,
        name=names[5],
    )


def optimum_of(files):
    matrix = translate(Problem("", Rendered(files["model.mod"], (), ()), files["data.dat"]))
    return matrix.objective(highs.solve_mip(matrix, 1e-6, Deadline()).x)


def blocks(**texts):
    Path("templates").mkdir(exist_ok=True)
    Path("templates/mine.j2").write_text(
        "".join(f"{{% block {k} %}}\n{v}\n{{% endblock %}}\n" for k, v in texts.items())
    )
    return "templates"
