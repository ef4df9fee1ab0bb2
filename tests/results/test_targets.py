"""No work is lost: changes, another case's result and a run's own input are replaced only with --force."""

import json
import os
import shutil
from pathlib import Path

import openpyxl
import pytest
from builders import EXAMPLES, edit, solve

import pricemaker as pm


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def refused_then_forced(run, words, message, place):
    before = contents(place)
    refusal = run(*words, code=2).stderr
    assert message in refusal and "--force" in refusal and contents(place) == before
    run(*words, "--force")
    assert contents(place) != before


def test_an_edited_model(run):
    run("render", "three-bus")
    edit(Path("out/three-bus/model.mod"), "set BUSES;", "set BUSES;  # Mine.")
    refused_then_forced(run, ["solve", "three-bus"], "model.mod: this was changed", "out")


def test_an_edited_file_that_would_only_be_removed(run):
    run("solve", "three-bus", "--report")
    edit(Path("out/three-bus/report.html"), "The company", "We")
    assert "report.html: this was changed" in run("report", "out/three-bus", code=2).stderr
    refused_then_forced(run, ["solve", "three-bus"], "report.html: this was changed", "out")


def test_a_sheet_added_to_a_workbook(run):
    words = ["solve", "three-bus", "--out", "out/result.xlsx"]
    run(*words), run(*words)
    assert "another case" in run("solve", "battery", *words[2:], code=2).stderr
    book = openpyxl.load_workbook("out/result.xlsx")
    book.create_sheet("mine")
    book.save("out/result.xlsx")
    refused_then_forced(run, words, "may have been changed", "out")


def test_a_copy_of_a_new_case_has_its_own_folder(run):
    run("init", "A")
    shutil.copytree("A", "B")
    run("solve", "A"), run("solve", "B")
    assert sorted(path.name for path in Path("out").iterdir()) == ["A", "B"]


def test_two_cases_of_one_name(run, folder):
    shutil.copytree(folder, "other/mine")
    run("solve", folder, "--out", "out")
    edit(folder / "supply.csv", "60,20", "60,21")
    run("solve", folder, "--out", "out")
    refused_then_forced(run, ["solve", "other/mine", "--out", "out"], 'another case, "../mine"', "out")


def test_a_case_and_its_result_can_be_moved_together(run, folder):
    shutil.copytree(folder, "here/case")
    run("solve", "here/case", "--out", "here/result")
    os.rename("here", "there")
    assert "9,400" in run("solve", "there/case", "--out", "there/result").stdout


@pytest.mark.parametrize("command", ["render", "clear"])
def test_a_solve_does_not_give_way_to_a_lesser_command(run, command):
    run(command, "three-bus", "--out", "out"), run("solve", "three-bus", "--out", "out")
    refused_then_forced(run, [command, "three-bus", "--out", "out"], "the result of `solve`", "out")


def test_a_runs_own_input(run):
    run("clear", "three-bus", "--out", "out")
    refused_then_forced(run, ["clear", "three-bus", "--offers", "out", "--out", "out"], "this run reads it", "out")
    run("render", "three-bus", "--form", "market", "--out", "files")
    words = [
        "solve",
        "files/model.mod",
        "--data",
        "files/data.dat",
        "--company",
        "{(t,u,b) in OWN_SUPPLY} output[t,u,b]",
    ]
    assert "this run reads it" in run(*words, "--out", "files", code=2).stderr


def test_a_result_may_lie_in_its_cases_folder(run, folder):
    run("solve", folder, "--out", folder)
    assert "9,400" in run("solve", folder, "--out", folder).stdout


def test_a_change_during_the_run_is_kept_aside():
    solve("three-bus", out="out")
    solve("three-bus", out="out", progress=lambda _: Path("out/model.mod").write_text("Mine."))
    assert [path.read_text() for path in Path("out").glob("model.mod.changed-*")] == ["Mine."]


def test_a_folder_of_an_earlier_release_tells_by_the_time(three_bus):
    manifest = three_bus.save("out") / ".pricemaker.json"
    older = json.dumps({"files": json.loads(manifest.read_text())["files"]})
    manifest.write_text(older)
    three_bus.save("out")
    manifest.write_text(older)
    os.utime("out/offers.csv", (0, manifest.stat().st_mtime + 60))
    with pytest.raises(pm.InputError, match="offers.csv: this was changed"):
        three_bus.save("out")


def test_a_page_that_stands_alone(three_bus):
    pm.report(three_bus, out="page.html"), pm.report(three_bus, out="page.html")
    edit(Path("page.html"), "The company", "We")
    with pytest.raises(pm.InputError, match="may have been changed"):
        pm.report(three_bus, out="page.html")
    pm.report(three_bus, out="page.html", force=True)
    assert "The company earns" in Path("page.html").read_text()


def test_a_new_case_in_place_of_another_keeps_none_of_its_tables(run):
    pm.save_case(pm.load_case("battery"), "mine")
    assert "--force" in run("import", EXAMPLES / "network.m", "--out", "mine", code=2).stderr
    run("import", EXAMPLES / "network.m", "--out", "mine", "--force")
    assert pm.load_case("mine").storage.empty
