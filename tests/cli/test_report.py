import csv
import json
import os
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from markdown_it import MarkdownIt

from pormab_gym.evaluation.results_file import read_runs

from support import ROOT, tiny

SAMPLE = ROOT / "tests" / "data" / "results-v1.json"
NAMES = ["<script>", "=1+1", "a|b", "[red]", "50%_x", "../x", "*a* `b` [c](d) $e$ &lt;"]
LUCK = np.random.default_rng(0).normal(size=50)


def write(path, agents, name="plant", fingerprint="f" * 64, seed=0):
    template = json.loads(SAMPLE.read_text())
    run = template["runs"][0]
    run["scenario"] |= {"name": name, "fingerprint": fingerprint, "passive": 0, "upper_bound": 10}
    run["protocol"] |= {"episodes": 50, "seed": seed}
    template["runs"] = [
        run | {"agent": agent, "returns": list(values), "raw_returns": list(values)}
        for agent, values in agents.items()
    ]
    Path(path).write_text(json.dumps(template))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.cells, self.tags, self.links = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        if self.tags[-1:] == ["td"]:
            self.cells.append(data)


def test_version_1_opens_whole():
    document = json.loads(SAMPLE.read_text())
    assert [run.model_dump() for run in read_runs(SAMPLE)] == document["runs"]
    assert {bool(run["training"]) for run in document["runs"]} == {True, False}


def test_files_merge_into_one_ranking_by_paired_differences(pormab):
    jitter = np.resize([0.1, -0.1], 50)
    write("a.json", {"steady": 5 + LUCK, "worse": 4.9 + LUCK + jitter / 10})
    write("b.json", {"steady": 5 + LUCK, "twin": 5.001 + LUCK + jitter}, name="renamed")
    assert pormab("report", "a.json", "b.json", "--out", "r.csv")[0] == 0
    rows = list(csv.DictReader(Path("r.csv").read_text().splitlines()))
    assert [(row["agent"], row["rank"], row["tied"]) for row in rows] == [
        ("twin", "1", "True"),
        ("steady", "1", "True"),
        ("worse", "3", "False"),  # its own interval overlaps the others'
    ]
    assert float(rows[1]["score"]) == pytest.approx(10 * (5 + LUCK.mean()))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"fingerprint": "e" * 64}, "two different problems are both named 'plant'"),
        ({"seed": 1}, "cannot be ranked together"),
        ({}, "different returns for 'mine'"),
    ],
)
def test_what_cannot_be_compared_is_refused(pormab, other, message):
    write("a.json", {"mine": LUCK})
    write("b.json", {"mine": LUCK + 1}, **other)
    status, _, errors = pormab("report", "a.json", "b.json")
    assert status == 2
    assert message in errors


def test_a_result_with_missing_episodes_is_refused(pormab):
    write("a.json", {"mine": LUCK[:49]})
    assert "must hold 50 returns" in pormab("report", "a.json")[2]


def test_names_stay_text_in_every_output(pormab):
    for index, name in enumerate(NAMES[:2]):
        agents = {agent: LUCK + rank for rank, agent in enumerate(NAMES)}
        write(f"{index}.json", agents, name=name, fingerprint=str(index) * 64)
    outs = [word for end in ("html", "md", "csv", "tex") for word in ("--out", f"r.{end}")]
    assert pormab("report", ".", *outs)[0] == 0
    terminal = pormab("report", ".")[1]
    assert all(name in terminal for name in NAMES)
    page = Page(Path("r.html").read_text())
    assert set(NAMES) <= set(page.cells)
    assert page.tags.count("script") == 1
    assert all(link.startswith(("data:image/png", "#")) for link in page.links)
    rendered = Page(MarkdownIt().enable("table").render(Path("r.md").read_text()))
    assert set(NAMES) <= set(rendered.cells)
    assert not {"script", "em", "code", "a"} & set(rendered.tags)
    agents = {row["agent"] for row in csv.DictReader(Path("r.csv").read_text().splitlines())}
    assert agents == {"'=1+1", *NAMES} - {"=1+1"}
    latex = Path("r.tex").read_text()
    assert all(text in latex for text in (r"50\%\_x", r"a\textbar{}b", r"\$e\$ \&lt;", "{[}red{]}"))


def test_a_name_never_chooses_a_path(pormab):
    tiny("slack-budget").replace(name="../../x\x1b[2J").save("p.json")
    status, out, _ = pormab("leaderboard", "p.json", "--agents", "random", "--out", "deep/r")
    assert status == 0
    assert (sorted(os.listdir()), os.listdir("deep"), len(os.listdir("deep/r"))) == (
        ["deep", "p.json"],
        ["r"],
        1,
    )
    assert "../../x\\x1b[2J" in out
