"""An importer keeps all that a case can hold, and refuses the rest unless `--without` names it."""

import json
from pathlib import Path

import pytest
from builders import FAULTS, solve

import pricemaker as pm

NETWORKS = FAULTS / "importers"


def test_a_dc_line_is_kept():
    assert solve(pm.import_matpower(NETWORKS / "dc.m")).profit == 1500


def test_what_is_left_out_is_recorded_and_every_result_shows_it(run):
    assert "--without phase-shifts" in run("import", NETWORKS / "shift.m", "--out", "mine", code=2).stderr
    assert not Path("mine").exists()
    for out in ("mine", "mine.xlsx"):
        run("import", NETWORKS / "shift.m", "--out", out, "--without", "phase-shifts")
        run("solve", out, "--report", "--out", "result", "--force")
        said = "imported without these parts of its network: phase-shifts"
        assert said in " ".join(json.loads(Path("result/summary.json").read_text())["notes"])
        assert said in Path("result/report.html").read_text()
        assert said in " ".join(pm.clear(pm.load_result("result").case).summary["notes"])


@pytest.mark.filterwarnings("ignore::FutureWarning")
class TestPyPSA:
    @pytest.fixture(autouse=True)
    def pypsa(self):
        return pytest.importorskip("pypsa")

    def test_a_links_losses_and_costs_are_each_named(self):
        with pytest.raises(pm.InputError, match="give --without link-losses --without link-costs"):
            pm.import_pypsa(NETWORKS / "lossy-link", strategic="Ours")
        with pytest.raises(pm.InputError, match=r"give --without link-costs\."):
            pm.import_pypsa(NETWORKS / "lossy-link", strategic="Ours", without="link-losses")

    def test_a_curved_cost_is_kept_within_a_hundredth(self):
        case = pm.import_pypsa(NETWORKS / "quadratic-cost", strategic="Ours")
        assert solve(case).profit == pytest.approx(3025, rel=0.01)
        assert any("Curved costs" in warning for warning in case.warnings)

    @pytest.mark.parametrize(("name", "profit"), [("hours-already-on", -3600), ("outage", 11_000)])
    def test_a_plant_keeps_its_state_and_its_stable_output(self, name, profit):
        case = pm.load_case(pm.save_case(pm.import_pypsa(NETWORKS / name, strategic="plant"), "mine"))
        assert solve(case).profit == pytest.approx(profit)

    def test_what_plays_no_part_in_the_dispatch_is_not_refused(self, pypsa):
        network = pypsa.Network(NETWORKS / "quadratic-cost")
        network.generators[["capital_cost", "lifetime", "efficiency", "start_up_cost"]] = 7.0
        network.buses["x"] = 3.0
        assert pm.import_pypsa(network, strategic="Ours").format == 2
        network.generators["p_nom_extendable"] = True
        network.add("GlobalConstraint", "co2", constant=5.0)
        with pytest.raises(pm.InputError, match="--without expansion --without global-constraints"):
            pm.import_pypsa(network, strategic="Ours")


def test_a_pypsa_line_of_no_size_carries_nothing_and_still_ties_its_angles():
    network = pytest.importorskip("pypsa").Network()
    network.add("Bus", ["a", "b", "c"])
    network.add("Line", ["ab", "bc", "ac"], bus0=list("aba"), bus1=list("bcc"), x=0.1, s_nom=[0, 100, 100])
    network.add("Generator", ["g", "h", "k"], bus=list("abc"), p_nom=100, marginal_cost=[10, 30, 50])
    network.add("Load", "town", bus="c", p_set=120)
    result = solve(pm.import_pypsa(network, strategic="g"))
    assert result.profit == pytest.approx(19_600, abs=0.1) and result.flows["flow"][0] == pytest.approx(0, abs=1e-4)
