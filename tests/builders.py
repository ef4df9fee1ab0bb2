"""Small markets for tests: written out by hand, or drawn from a seed."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest

import pricemaker as pm

ROOT = Path(__file__).parent.parent
MARKETS = ROOT / "tests" / "markets"
FAULTS = ROOT / "tests" / "faults"
EXAMPLES = ROOT / "docs" / "examples"


def seeds(quick, all_told):
    """The later ones run only with `-m slow`."""
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(all_told)]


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
