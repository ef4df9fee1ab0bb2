import shutil
from pathlib import Path

import pytest
from builders import ROOT, solve
from hunt import Claims
from typer.testing import CliRunner

from pricemaker.cli.main import app
from pricemaker.runtime import workers


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def claims():
    """Every bound as it was computed. The product recovers from one that a profit refutes, but no test may pass so."""
    with Claims() as seen:
        yield seen
    assert [claim for claim in seen if claim.is_refuted] == []


@pytest.fixture
def in_this_process(monkeypatch):
    """So that a test sees the claims of a large case too."""
    monkeypatch.setattr(workers, "_BLOCKS_WORTH_PROCESSES", 10**9)


@pytest.fixture
def run():
    """Run a command in this process, and insist on its exit code."""

    def invoke(*words, code=0):
        result = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return invoke


@pytest.fixture
def folder(tmp_path):
    """A copy of the three-bus case, to edit."""
    return Path(shutil.copytree(ROOT / "cases" / "three-bus", tmp_path / "mine"))


@pytest.fixture(scope="session")
def three_bus():
    return solve("three-bus")
