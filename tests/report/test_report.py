"""`pormab report`: merging result files, ranking their agents, and the formats of reports."""

import csv
import html
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from markdown_it import MarkdownIt

from pormab_gym.runs.results_file import read_runs

from support import ROOT, tiny

SAMPLE = ROOT / "tests" / "data" / "results-v1.json"
# Each of these is markup, a formula or a path in at least one format.
AWKWARD_NAMES = ["<script>", "=1+1", "a|b", "[red]", "50%_x", "../x", "*a* `b` [c](d) $e$ &lt;"]
# Agents share this noise in their returns, as they do when they play the same episode seeds.
NOISE = np.random.default_rng(0).normal(size=50)


def write_results(path, agents, name="plant", fingerprint="f" * 64, seed=0, **scenario):
    """Write a result file in which each of `agents` has the 50 returns that it maps to."""
    template = json.loads(SAMPLE.read_text())
    run = template["runs"][0]
    run["scenario"] |= {"name": name, "fingerprint": fingerprint, "passive": 0, "upper_bound": 10}
    run["scenario"] |= {"bound_width": 0.1, "bound_method": "per-step prices", **scenario}
    run["protocol"] |= {"episodes": 50, "seed": seed}
    template["runs"] = [
        run | {"agent": agent, "returns": list(values), "raw_returns": list(values)}
        for agent, values in agents.items()
    ]
    Path(path).write_text(json.dumps(template))


def report_rows(pormab, *files):
    """Merge result files, and return the rows of the CSV report by agent."""
    assert pormab("report", *files, "--out", "r.csv")[0] == 0
    return {row["agent"]: row for row in csv.DictReader(Path("r.csv").read_text().splitlines())}


class Page(HTMLParser):
    """The tags, the text of the table cells, and the links in a piece of HTML."""

    def __init__(self, text):
        super().__init__()
        self.cells = []
        self.tags = []
        self.links = []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        if self.tags[-1:] == ["td"]:
            self.cells.append(data)


def test_version_1_opens_whole():
    document = json.loads(SAMPLE.read_text())
    assert [run.model_dump(exclude_unset=True) for run in read_runs(SAMPLE)] == document["runs"]
    assert {bool(run["training"]) for run in document["runs"]} == {True, False}


def test_files_merge_into_one_ranking_by_paired_differences(pormab):
    jitter = np.resize([0.1, -0.1], 50)
    write_results("a.json", {"steady": 5 + NOISE, "worse": 4.9 + NOISE + jitter / 10})
    write_results("b.json", {"steady": 5 + NOISE, "twin": 5.001 + NOISE + jitter}, name="renamed")
    rows = list(report_rows(pormab, "a.json", "b.json").values())
    keys = ("agent", "rank", "best_rank", "worst_rank", "tied_with")
    assert [tuple(map(row.get, keys)) for row in rows] == [
        ("twin", "1", "1", "2", "steady"),
        ("steady", "2", "1", "2", "twin"),
        ("worse", "3", "3", "3", ""),  # Only the paired differences set it apart.
    ]
    assert float(rows[1]["score"]) == pytest.approx(10 * (5 + NOISE.mean()))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"fingerprint": "e" * 64}, "two different problems are both named 'plant'"),
        ({"seed": 1}, "cannot be ranked together"),
        ({}, "different returns for 'mine'"),
    ],
)
def test_what_cannot_be_compared_is_refused(pormab, other, message):
    write_results("a.json", {"mine": NOISE})
    write_results("b.json", {"mine": NOISE + 1}, **other)
    status, _, errors = pormab("report", "a.json", "b.json")
    assert status == 2
    assert message in errors


def test_noise_widens_an_agents_range_and_never_buys_it_a_rank(pormab):
    steady = {f"steady {value}": value + NOISE for value in (6, 5, 4)}
    write_results(
        "a.json", steady | {"copy": 4 + NOISE, "wild": 3 + NOISE + np.resize([30, -30], 50)}
    )
    keys = ("rank", "best_rank", "worst_rank")
    ranks = {
        agent: [int(row[k]) for k in keys] for agent, row in report_rows(pormab, "a.json").items()
    }
    assert ranks == {
        "steady 6": [1, 1, 2],
        "steady 5": [2, 2, 3],
        "steady 4": [3, 3, 5],
        "copy": [3, 3, 5],
        "wild": [5, 1, 5],
    }
    _, out, _ = pormab("report", "a.json")
    assert "1\N{EN DASH}5" in out


@pytest.mark.parametrize(
    ("claim", "field"), [({"passive": 1}, "passive"), ({"upper_bound": 9}, "upper_bound")]
)
def test_one_files_wrong_scale_cannot_change_everyones_score(pormab, claim, field):
    write_results("a.json", {"ours": NOISE})
    write_results("b.json", {"theirs": NOISE}, **claim)
    for files in (["a.json", "b.json"], ["b.json", "a.json"]):
        status, _, errors = pormab("report", *files)
        assert status == 2
        assert all(word in errors for word in (field, "'ours'", "'theirs'"))


def test_nothing_is_tighter_than_an_exact_optimum(pormab):
    write_results("a.json", {"ours": NOISE}, bound_method="exact optimum")
    write_results("b.json", {"theirs": NOISE}, upper_bound=8)
    assert "so one is wrong" in pormab("report", "a.json", "b.json")[2]


@pytest.mark.parametrize(("change", "status"), [(np.resize([0.1, -0.1], 50), 0), (0.1, 2)])
def test_the_same_episodes_may_differ_only_by_a_control_variate(pormab, change, status):
    write_results("a.json", {"mine": NOISE})
    document = json.loads(Path("a.json").read_text())
    document["runs"][0]["returns"] = list(NOISE + change)
    Path("b.json").write_text(json.dumps(document))
    assert pormab("report", "a.json", "b.json")[0] == status


def test_a_suite_row_from_several_versions_of_an_agent_says_so(pormab):
    for index in "01":
        write_results(
            f"{index}.json", {"edited": NOISE, "same": NOISE}, f"plant {index}", index * 64
        )
        document = json.loads(Path(f"{index}.json").read_text())
        document["runs"][0]["code"] = f"version {index}"
        Path(f"{index}.json").write_text(json.dumps(document))
    assert "differed between scenarios for: edited." in pormab("report", ".")[1]


@pytest.mark.parametrize(
    "tighter", [{"upper_bound": 9.95}, {"upper_bound": 8, "bound_method": "exact optimum"}]
)
def test_a_tighter_bound_scores_every_agent(pormab, tighter):
    write_results("a.json", {"ours": 5 + NOISE})
    write_results("b.json", {"theirs": NOISE}, **tighter)
    score = float(report_rows(pormab, "a.json", "b.json")["ours"]["score"])
    assert score == pytest.approx(100 * (5 + NOISE.mean()) / tighter["upper_bound"])


def test_a_row_clearly_above_the_bound_is_marked(pormab):
    write_results("a.json", {"lucky": 10.2 + NOISE - NOISE.mean(), "peeker": 12 + NOISE})
    _, out, _ = pormab("report", "a.json")
    assert "peeker is clearly above the proven bound" in out
    assert "lucky is" not in out


def test_an_agent_entered_at_one_size_is_ranked_over_that_size(pormab):
    for index, (arms, value) in enumerate([(10, 2), (10, 4), (100, 6), (100, 8)]):
        agents = {"planner": np.full(50, value * 1.0)}
        if arms == 10:
            agents["learner"] = np.full(50, 1.0)
        write_results(f"{index}.json", agents, f"plant {index}", str(index) * 64, arms=arms)
    _, out, _ = pormab("report", ".")
    _, suite_tables = out.split("All 4 scenarios")
    whole, part = suite_tables.split("The 2 scenarios with")
    assert re.findall(r"(planner|learner) +(\S+)", whole) == [("planner", "50.0")]
    assert part.startswith(" 10 arms")
    assert re.findall(r"(planner|learner) +(\S+)", part) == [
        ("planner", "30.0"),
        ("learner", "10.0"),
    ]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.slow
def test_the_latex_tables_compile_and_fit_the_page(pormab):
    write_results(
        "a.json",
        dict.fromkeys([*AWKWARD_NAMES[:6], "a--b", r"\input{x}#~^"], NOISE - 1),
        name="}%\\",
    )
    results = [ROOT / "results" / name for name in ("planners.json", "learners.json")]
    assert pormab("report", "a.json", *map(str, results), "--out", "tables.tex")[0] == 0
    page = r"\documentclass{article}\usepackage{graphicx}"
    page += r"\begin{document}\input{tables}\end{document}"
    Path("paper.tex").write_text(page)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    latex_run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert latex_run.returncode == 0, latex_run.stdout
    assert "Overfull" not in latex_run.stdout


# This clicks three headings, and puts the rows' orders and the page's overflow in the title.
SORTING_SCRIPT = """<script>
const table = document.querySelector("table"), orders = [];
const buttons = [...table.querySelectorAll("button")];
const button = (name) => buttons.find((element) => element.textContent === name);
const column = button("Agent").parentElement.cellIndex;
for (const name of ["Score", "Score", "Agent"]) {
  button(name).click();
  orders.push([...table.tBodies[0].rows].map((row) => row.cells[column].textContent));
}
const page = document.documentElement;
document.title = JSON.stringify([orders, page.scrollWidth - page.clientWidth]);
</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
@pytest.mark.parametrize("width", [500, 1400])
@pytest.mark.slow
def test_the_page_sorts_and_fits_in_a_browser(pormab, width):
    long = "a" * 200
    write_results(
        "a.json", {long: 0.9 + NOISE, "c": -2 + NOISE, "<script>": 8 + NOISE, "b": -0.5 + NOISE}
    )
    assert pormab("report", "a.json", "--out", "r.html")[0] == 0
    page = Path("r.html").resolve()
    page.write_text(page.read_text("utf-8").replace("</body>", SORTING_SCRIPT + "</body>"), "utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--no-first-run"]
    flags += ["--disable-component-update", f"--user-data-dir={page.parent / 'profile'}"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND"]
    if os.geteuid() == 0:
        # Chromium's sandbox does not start as root.
        flags.append("--no-sandbox")
    command = ["chromium", *flags, f"--window-size={width},900", "--dump-dom", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    orders, overflow = json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))
    rising = ["c", "b", long, "<script>", "upper bound"]
    assert orders == [rising, rising[::-1], ["<script>", long, "b", "c", "upper bound"]]
    assert overflow == 0


def test_a_result_with_missing_episodes_is_refused(pormab):
    write_results("a.json", {"mine": NOISE[:49]})
    assert "must hold 50 returns" in pormab("report", "a.json")[2]


def test_names_stay_text_in_every_output(pormab):
    for index, name in enumerate(AWKWARD_NAMES[:2]):
        agents = {agent: NOISE + rank for rank, agent in enumerate(AWKWARD_NAMES)}
        write_results(f"{index}.json", agents, name=name, fingerprint=str(index) * 64)
    outs = [word for end in ("html", "md", "csv", "tex") for word in ("--out", f"r.{end}")]
    assert pormab("report", ".", *outs)[0] == 0
    _, terminal, _ = pormab("report", ".")
    assert all(name in terminal for name in AWKWARD_NAMES)
    page = Page(Path("r.html").read_text())
    assert set(AWKWARD_NAMES) <= set(page.cells)
    assert page.tags.count("script") == 1
    assert all(link.startswith(("data:image/png", "#")) for link in page.links)
    rendered = Page(MarkdownIt().enable("table").render(Path("r.md").read_text()))
    assert set(AWKWARD_NAMES) <= set(rendered.cells)
    assert not {"script", "em", "code", "a"} & set(rendered.tags)
    agents = {row["agent"] for row in csv.DictReader(Path("r.csv").read_text().splitlines())}
    assert agents == {"'=1+1", *AWKWARD_NAMES} - {"=1+1"}
    latex = Path("r.tex").read_text()
    assert all(text in latex for text in (r"50\%\_x", r"a\textbar{}b", r"\$e\$ \&lt;", "{[}red{]}"))


@pytest.mark.slow
def test_a_name_never_chooses_a_path(pormab):
    tiny("slack-budget").replace(name="../../x\x1b[2J").save("p.json")
    status, out, _ = pormab("leaderboard", "p.json", "--agents", "random", "--out", "deep/r")
    assert status == 0
    assert sorted(os.listdir()) == ["deep", "p.json"]
    assert os.listdir("deep") == ["r"]
    assert len(os.listdir("deep/r")) == 1
    assert "../../x\\x1b[2J" in out
