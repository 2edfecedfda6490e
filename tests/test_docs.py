import importlib.util
import os
import re
import runpy
import shlex
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

import pormab_gym as pg
from pormab_gym.cli.main import app
from pormab_gym.runs.results_file import read_runs

from support import ROOT, agrees

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"(?ms)(?<!-->\n)^```(python|console)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?")
RECIPE = r"(?ms)^<!-- needs: (\w+) -->\n```python\n(.*?)^```\n\n```text\n(.*?)^```"
RECIPES = {
    library: rest
    for library, *rest in re.findall(RECIPE, (ROOT / "docs/libraries.md").read_text("utf-8"))
}


def name(page):
    return page.name


def test_a_wrong_output_is_noticed():
    assert agrees("a: 1.25... ~40 ... 3", "a:  1.2571 42.5 and 3")
    for printed in ("b: 1.25 40 3", "a: 1.28 40 3", "a: 1.25 45 3", "a: 1.25 40 4", ""):
        assert not agrees("a: 1.25... ~40 ... 3", printed)
    assert not agrees("", "a")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=name
)
def test_the_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    names, wrong = {}, []
    for language, code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for line in code.splitlines() if language == "console" else ():
            assert not app(shlex.split(line)[1:], standalone_mode=False), line
        if not agrees(shown, printed := capsys.readouterr().out):
            wrong.append(f"shown:\n{shown}printed:\n{printed}")
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize("library", RECIPES)
def test_the_recipes_for_other_libraries(library, tmp_path):
    if importlib.util.find_spec(library) is None:
        pytest.skip(f"{library} is not installed")
    code, shown = RECIPES[library]
    options = {"cwd": tmp_path, "env": os.environ | {"MINARI_DATASETS_PATH": str(tmp_path)}}
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert agrees("..." + shown, ran.stdout), ran.stdout + ran.stderr


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_tables_are_those_of_the_result_files():
    publish = runpy.run_path(str(ROOT / "scripts" / "publish.py"))
    pages = publish["pages"](publish["load"]("planners"))
    assert [page.name for page, text in pages.items() if page.read_text("utf-8") != text] == []
    assert sum(text.count("<!-- generated: ") for text in pages.values()) == 10


def test_no_published_learner_lacks_a_family_or_a_seed():
    runs = read_runs(ROOT / "results" / "learners.json")
    assert [run.error for run in runs if run.error] == []
    seeds = Counter((run.agent, run.scenario.fingerprint) for run in runs)
    sizes = Counter((run.agent, run.scenario.arms) for run in runs)
    assert (set(seeds.values()), set(sizes.values())) == ({3}, {30})
    runs = read_runs(ROOT / "results" / "frontier-learners.json")
    seeds = Counter((run.agent, run.scenario.fingerprint) for run in runs if not run.error)
    assert (set(seeds.values()), len(seeds)) == ({3}, 2 * 12)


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
        # Another processor's rounding can tip a close call, and the episodes then go their own
        # way. The mean must still agree.
        gaps = result.returns - run.returns[:20]
        assert abs(gaps.mean()) <= 5 * gaps.std(ddof=1) / np.sqrt(20) + 1e-6, run.agent
