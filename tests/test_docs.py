"""The docs' examples run, their links lead somewhere, and the imports follow the documented flow."""

import ast
import doctest
import graphlib
import re
import shlex
import shutil

import pytest
from builders import EXAMPLES, ROOT, slow_but

import pricemaker

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CORE = "defaults errors runtime case importers market ampl engines edits solving results auditing reporting pipeline"
FLOW = f"{CORE} stochastic equilibria past_days api studies cli"


@pytest.mark.parametrize(
    "page",
    slow_but(
        [
            "tutorial.md",
            "own-models.md",
            "in-ampl.md",
            "leaders.md",
            "audit.md",
            "studies.md",
            "library.md",
            "past-days.md",
            "equilibrium.md",
            "plants.md",
        ],
        "audit.md",
        "library.md",
    ),
)
def test_the_examples_run(page, run):
    """A `console` block's commands run, and each line shown under one is in what it prints."""
    shutil.copytree(EXAMPLES, "docs/examples")
    blocks, scope = re.findall(r"```(console|python)\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.S), {}
    assert blocks
    for language, text in blocks:
        if language == "python":
            exec(text, scope)
            continue
        for command, *shown in (part.splitlines() for part in text.replace("\\\n", "").split("$ pricemaker ")[1:]):
            code = int("# ends with code 1" in command)
            printed = " ".join(run(*shlex.split(command, comments=True), code=code).output.split())
            assert [line for line in shown if " ".join(line.removesuffix("...").split()) not in printed] == []


def test_the_readme_leads_from_a_network_to_an_audited_report(run):
    shutil.copy(EXAMPLES / "network.m", ".")
    shutil.copytree(EXAMPLES / "in-ampl", ".", dirs_exist_ok=True)
    commands = re.findall(r"^pricemaker (.*)", (ROOT / "README.md").read_text("utf-8"), re.M)
    printed = [
        run(*shlex.split(command, comments=True), code=int("mine.mod" in command)).output for command in commands
    ]
    assert "my-case is valid" in printed[0]
    assert "The audit passed" in printed[-4] and "Verdict: cuts_off" in printed[-1]


def test_links_lead_somewhere():
    links = [
        (page, target) for page in PAGES for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    ]
    assert links
    assert [(page.name, target) for page, target in links if not (page.parent / target).exists()] == []


def imports_by_module():
    package, imports = ROOT / "generator", {}
    for path in (path for path in package.rglob("*.py") if path.parent != package or path.name[0] != "_"):
        module = path.relative_to(package).with_suffix("").parts
        tree = ast.parse(path.read_text("utf-8"))
        tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
        nodes = [node for node in ast.walk(tree) if getattr(node, "level", 0)]
        homes = [(module[: -node.level] + tuple(filter(None, (node.module or "").split("."))), node) for node in nodes]
        imports[module] = {home + end for home, node in homes for end in [(), *((a.name,) for a in node.names)]} - {()}
    return imports


def test_imports_point_back_along_the_flow_and_never_in_a_circle():
    imports, order = imports_by_module(), FLOW.split()
    assert {module[0] for module in imports} == set(order)
    for module, targets in imports.items():
        place = order.index("cli" if module[-1] == "commands" else module[0])  # an add-on's part of the command line
        assert [target for target in targets if order.index(target[0]) > place] == [], module
    graphlib.TopologicalSorter(imports).prepare()


def test_the_core_never_imports_an_add_on():
    imported = {each[0] for module, its in imports_by_module().items() if module[0] in CORE.split() for each in its}
    assert "market" in imported and imported.isdisjoint({"stochastic", "equilibria", "past_days", "studies"})


@pytest.mark.parametrize("name", [name for name in pricemaker.__all__ if name.islower() or name == "Case"])
def test_each_public_function_lists_its_arguments_and_has_an_example_that_runs(name):
    shutil.copy(EXAMPLES / "network.m", ".")
    text = getattr(pricemaker, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, {"pricemaker": pricemaker}, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    assert "Args:" in text
    assert (failed, tried > 0) == (0, True)


def test_the_case_that_opens_the_case_format_is_complete(tmp_path):
    page = (ROOT / "docs" / "case-format.md").read_text("utf-8")
    for name, text in re.findall(r"`([\w.]+)`\n\n```\w+\n(.*?)```", page, re.S):
        (tmp_path / name).write_text(text)
    assert f"a profit of {pricemaker.solve(tmp_path, engine='embedded').profit:,.0f}." in page
