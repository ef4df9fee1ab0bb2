from hypothesis import given, settings
from hypothesis import strategies as st

from pricemaker.case.tables import grid


@settings(derandomize=True, database=None)
@given(st.text(alphabet="'=+-@1a. ", max_size=6))
def test_escaping_a_formula_can_be_undone(name):
    assert grid.unescape_formula(grid.escape_formula(name)) == name


@settings(derandomize=True, database=None)
@given(st.integers(-(10**10), 10**10), st.sampled_from(["", ".", " ", "\u00a0"]))
def test_numbers_with_decimal_commas(cents, thousands):
    text = f"{cents / 100:_.2f}".replace(".", ",").replace("_", thousands)
    assert grid.to_number(text, grid.decimal_mark_shown(text)) == cents / 100
