"""Templates that are older than stores and own demand may use their names, in a case that has none."""

import re

import pytest
from builders import ROOT, solve
from random_markets import in_other_units

import pricemaker as pm

EXAMPLES = ROOT / "docs" / "examples"
RENAMED = [
    ("battery", "charge:mw_charged discharge:mw_discharged stored:energy_held storage:energy_carried"),
    ("battery", "charge:mw_bought stored:mw_spilt storage:own_energy_carried"),
    ("start-up", "on:mw_bought started:energy_held starting:energy_carried"),
]


def template_of(example):
    return (EXAMPLES / example / "templates" / f"{example}.j2").read_text("utf-8")


def folder_with(folder, file, text):
    folder.mkdir()
    (folder / file).write_text(text, "utf-8")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(("example", "renamings"), RENAMED)
def test_the_names_of_stores_are_free_in_a_case_without_any(tmp_path, example, renamings):
    names, text = dict(pair.split(":") for pair in renamings.split()), template_of(example)
    for old, new in names.items():
        text = re.sub(rf"\b{old}\b", new, text)
    market = in_other_units(pm.load_case(EXAMPLES / example / "case"), 4000, 1)
    renamed = solve(market, templates=folder_with(tmp_path / "renamed", "own.j2", text))
    plain = solve(market, templates=EXAMPLES / example / "templates")
    assert (renamed.status, renamed.profit, len(renamed.duals)) == ("optimal", plain.profit, len(plain.duals))
    assert pm.audit(renamed).passed
    for old in names.keys() & plain.variables.keys():
        assert renamed.variables[names[old]]["value"].tolist() == plain.variables[old]["value"].tolist()


@pytest.mark.parametrize("file", ["stores.j2", "own_demand.j2"])
def test_additions_count_in_a_file_with_the_name_of_a_later_bundled_one(tmp_path, file):
    templates = folder_with(tmp_path / "templates", file, template_of("battery"))
    assert solve(EXAMPLES / "battery" / "case", templates=templates).profit == pytest.approx(9000)


def test_such_a_file_leaves_the_bundled_stores_in_place(tmp_path):
    text = "{% block extra_profit %} - 100 {% endblock %}"
    result = solve("battery", templates=folder_with(tmp_path / "templates", "stores.j2", text))
    assert result.profit == pytest.approx(1250)
