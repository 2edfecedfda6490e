"""The docs are true: their examples run, their links resolve, and their tables are current."""

import importlib.util
import os
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from collections import Counter

import numpy as np
import pytest

import pormab_gym as pg
from pormab_gym.cli.main import app
from pormab_gym.runs.results_file import read_runs

from support import ROOT, agrees

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
# The examples of these pages take a second or two. Those of every other page are marked as slow.
QUICK_PAGES = {"README.md", "environments.md", "index.md", "scenarios.md"}

# A block of code with no comment on the line before it, and the output that is shown under it.
EXAMPLE = re.compile(r"(?ms)(?<!-->\n)^```(python|console)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?")
# A block that needs another library, which the comment before it names.
RECIPE = re.compile(r"(?ms)^<!-- needs: (\w+) -->\n```python\n(.*?)^```\n\n```text\n(.*?)^```")


def page_id(page):
    return page.name


def pages_with_examples():
    return [
        pytest.param(page, id=page.name, marks=() if page.name in QUICK_PAGES else pytest.mark.slow)
        for page in PAGES
        if EXAMPLE.search(page.read_text("utf-8"))
    ]


def recipes():
    return [
        pytest.param(library, code, shown, id=library)
        for library, code, shown in RECIPE.findall((DOCS / "libraries.md").read_text("utf-8"))
    ]


def prose(page):
    """A page's text without its blocks of code and its maths."""
    return re.sub(r"(?ms)^(```|\$\$).*?\1$", "", page.read_text("utf-8"))


def links(page):
    """The file and the anchor of each relative link."""
    targets = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in targets]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_a_wrong_output_is_noticed():
    assert agrees("a: 1.25... ~40 ... 3", "a:  1.2571 42.5 and 3")
    for printed in ("b: 1.25 40 3", "a: 1.28 40 3", "a: 1.25 45 3", "a: 1.25 40 4", ""):
        assert not agrees("a: 1.25... ~40 ... 3", printed)
    assert not agrees("", "a")


@pytest.mark.parametrize("page", pages_with_examples())
def test_the_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    namespace = {}
    mismatches = []
    for language, code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        else:
            for command in code.splitlines():
                assert not app(shlex.split(command)[1:], standalone_mode=False), command
        printed = capsys.readouterr().out
        if not agrees(shown, printed):
            mismatches.append(f"shown:\n{shown}printed:\n{printed}")
    assert not mismatches, "\n".join(mismatches)


@pytest.mark.slow
@pytest.mark.parametrize(("library", "code", "shown"), recipes())
def test_the_recipes_for_other_libraries(library, code, shown, tmp_path):
    python = os.environ.get("PORMAB_RECIPES_PYTHON")  # `scripts/test --all` sets it.
    if not python and importlib.util.find_spec(library) is None:
        pytest.skip(f"{library} is not installed, and PORMAB_RECIPES_PYTHON is not set")
    process = subprocess.run(
        [python or sys.executable, "-c", code],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"MINARI_DATASETS_PATH": str(tmp_path)},
    )
    assert process.returncode == 0, process.stderr
    assert agrees("..." + shown, process.stdout), process.stdout + process.stderr


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists(), target
        if anchor and target.suffix == ".md":
            assert anchor in anchors(target), f"{target.name}#{anchor}"


@pytest.mark.parametrize("contents", [ROOT / "README.md", DOCS / "index.md"], ids=page_id)
def test_the_tables_of_contents_list_every_page(contents):
    listed = {target for target, _ in links(contents)}
    assert {page.resolve() for page in DOCS.glob("*.md") if page.name != "index.md"} <= listed


@pytest.mark.slow
def test_the_site_builds_without_warnings_and_has_every_public_name(tmp_path):
    pytest.importorskip("myst_parser")
    learners = pytest.importorskip("pormab_agents.rl")
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", DOCS, tmp_path]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr

    reference = "".join(page.read_text("utf-8") for page in tmp_path.glob("reference/*.html"))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    names = [f"pormab_gym.{name}" for name in pg.__all__]
    names += [f"pormab_agents.rl.{name}" for name in learners.__all__]
    names += [path.replace(":", ".") for path in project["entry-points"]["pormab.agents"].values()]
    assert [name for name in names if f'id="{name}"' not in reference] == []

    for page in tmp_path.rglob("*.html"):
        assert not re.search(r'<(script|link|img) [^>]*="https?:', page.read_text("utf-8")), page


def test_the_env_pages_are_those_of_the_docstrings():
    pages = runpy.run_path(str(ROOT / "scripts" / "generate_docs.py"))["pages"]()
    stale = [page.name for page, text in pages.items() if page.read_text("utf-8") != text]
    assert stale == [], "run scripts/generate_docs.py"
    env_pages = [page for page in pages if page.parent.name == "envs"]
    assert sorted(env_pages) == sorted((DOCS / "envs").resolve().iterdir())
    for page in env_pages:
        headings = re.findall(r"(?m)^## (.*)", pages[page])
        assert headings == ["States", "Actions", "Signals", "Rewards", "Arguments", "Source"], page


def test_the_citation_is_for_this_version():
    assert f"\nversion: {pg.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.slow
def test_the_tables_are_those_of_the_result_files():
    publish = runpy.run_path(str(ROOT / "scripts" / "publish.py"))
    pages = publish["pages"](publish["load"]("planners"))
    assert [page.name for page, text in pages.items() if page.read_text("utf-8") != text] == []
    assert sum(text.count("<!-- generated: ") for text in pages.values()) == 10


def test_no_published_learner_lacks_a_family_or_a_seed():
    runs = read_runs(ROOT / "results" / "learners.json")
    assert [run.error for run in runs if run.error] == []
    runs_of_a_scenario = Counter((run.agent, run.scenario.fingerprint) for run in runs)
    runs_of_a_size = Counter((run.agent, run.scenario.arms) for run in runs)
    assert set(runs_of_a_scenario.values()) == {3}
    assert set(runs_of_a_size.values()) == {30}

    runs = read_runs(ROOT / "results" / "frontier-learners.json")
    finished = Counter((run.agent, run.scenario.fingerprint) for run in runs if not run.error)
    assert set(finished.values()) == {3}
    assert len(finished) == 2 * 12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:whittle may act poorly")
@pytest.mark.parametrize("family", ["Outreach", "MaternalHealth", "Cycling"])
def test_published_results_are_what_the_code_gives(family):
    problem = pg.make_problem(f"PORMAB-{family}-v0")
    runs = read_runs(ROOT / "results" / "planners.json")
    runs = [run for run in runs if run.scenario.fingerprint == problem.fingerprint]
    assert len(runs) == 15
    for run in runs:
        result = pg.evaluate(problem, run.agent, episodes=20)
        assert result.upper_bound == pytest.approx(run.scenario.upper_bound, rel=3e-4)
        # Another processor's rounding can change a close decision, after which the episodes
        # diverge. Their mean must still agree.
        differences = result.returns - run.returns[:20]
        standard_error = differences.std(ddof=1) / np.sqrt(20)
        assert abs(differences.mean()) <= 5 * standard_error + 1e-6, run.agent
