import shutil
from pathlib import Path

import pytest
from builders import ROOT, solve
from typer.testing import CliRunner

from pricemaker.cli.main import app


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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
