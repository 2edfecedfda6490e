"""`pg.leaderboard`, and the intervals of its comparisons."""

import functools
import threading

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pormab_gym as pg
from pormab_gym.evaluation.statistics import mean_difference, suite_score
from pormab_gym.report.ranking import rank_runs
from pormab_gym.report.standings import Standings
from pormab_gym.runs.results_file import read_runs

from support import ROOT, TINY, tiny

FILE = TINY / "three-arms.json"
AGENTS_CELL = """
import numpy as np, pormab_gym as pg
LEVEL = 1

def first(beliefs):
    return np.eye(len(beliefs), dtype=int)[0] * LEVEL

class Rests:
    given = "nothing"
    def __init__(self, problem): pass
    def reset(self, episodes, rng): pass
    def act(self, view): return 0 * view.actions
"""
RANKING_CELL = f"""
def rank():
    return pg.leaderboard({str(FILE)!r}, {{"<b>$a$": first, "rests": Rests}}, 20, out="runs")
rank()
"""


@pytest.mark.slow
def test_a_notebook_kernel_ranks_agents_from_its_cells(tmp_path, monkeypatch):
    from jupyter_client.manager import KernelManager

    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    manager = KernelManager(ip="127.0.0.1")
    manager.start_kernel(cwd=tmp_path)
    client = manager.client()

    def run(code):
        shown = {}
        reply = client.execute_interactive(
            code,
            timeout=300,
            output_hook=lambda message: shown.update(message["content"].get("data", {})),
        )
        assert reply["content"]["status"] == "ok", reply["content"]
        return shown

    def modification_times():
        return [file.stat().st_mtime_ns for file in sorted((tmp_path / "runs").iterdir())]

    try:
        client.start_channels()
        client.wait_for_ready(timeout=120)
        run(AGENTS_CELL)
        shown = run(RANKING_CELL)
        before = modification_times()
        expected = pg.evaluate(tiny("three-arms"), lambda beliefs: [1, 0, 0], 20)
        assert "<table>" in shown["text/html"]
        assert "&lt;b&gt;$a$" in shown["text/html"]
        assert f"{expected.score:.1f} ±" in shown["text/plain"]
        run(AGENTS_CELL + "# the same code, in another cell\nLEVEL = 0")
        assert "cannot be told apart" in run("rank().compare('<b>$a$', 'rests')")["text/plain"]
        # Only the agent that reads LEVEL is run again.
        after = modification_times()
        assert [old == new for old, new in zip(before, after, strict=True)] == [False, True]
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def test_it_is_the_commands_ranking_and_compares_by_pairs(pormab):
    standings = pg.leaderboard(
        [tiny("three-arms")], ["myopic", "random"], 30, seed=2, out="ours.csv"
    )
    options = ["--agents", "myopic,random", "--episodes", 30, "--seed", 2, "--out", "a.csv"]
    pormab("leaderboard", FILE, *options)
    frame = standings.to_frame()
    for report in map(pd.read_csv, ["ours.csv", "a.csv"]):
        assert list(report) == list(frame)
        np.testing.assert_allclose(report[["score", "rank"]], frame[["score", "rank"]])

    myopic = pg.evaluate(tiny("three-arms"), "myopic", episodes=30, seed=2)
    random = pg.evaluate(tiny("three-arms"), "random", episodes=30, seed=2)
    points_per_value = 100 / (myopic.upper_bound - myopic.passive)
    t_test = stats.ttest_rel(points_per_value * myopic.returns, points_per_value * random.returns)
    lead = standings.compare("myopic", "random")
    assert (lead.low, lead.high) == pytest.approx(t_test.confidence_interval(), abs=1e-6)
    assert lead.better == standings.compare("random", "myopic").better == "myopic"
    assert "myopic is better than random" in repr(lead)
    with pytest.raises(pg.PormabError, match="did you mean 'myopic'"):
        standings.compare("myopc", "random")


def test_standings_show_themselves_as_text_and_as_escaped_html():
    run = read_runs(ROOT / "tests" / "data" / "results-v1.json")[0]
    standings = Standings(rank_runs([run.model_copy(update={"agent": "<b>$a$"})]))
    assert "<b>$a$" in repr(standings)
    assert "&lt;b&gt;$a$</td>" in standings._repr_html_()


def test_a_mean_over_scenarios_has_the_interval_that_it_claims():
    rng = np.random.default_rng(0)
    draws = (
        [(rng.normal(gap, gap, (1, 12)), rng.normal(0, 1, (1, 12))) for gap in (1, 5)]
        for _ in range(2000)
    )
    covered = [abs(lead.mean - 3) < lead.margin for lead in map(mean_difference, draws)]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.015)


@pytest.mark.slow
def test_every_form_of_agent_and_one_that_fails():
    class Learns:
        learns = True

        def __init__(self, problem, seed, level):
            self.level = level

        def reset(self, episodes, rng):
            pass

        def act(self, view):
            return 0 * view.actions + [self.level, 0, 0]

    def broken(problem):
        raise KeyError("no such thing")

    agents = [
        functools.partial(Learns, level=1),
        broken,
        pg.make_agent("passive", tiny("three-arms")),
    ]
    with pytest.warns(UserWarning, match="broken failed on .*KeyError"):
        frame = pg.leaderboard(FILE, agents, 4, training_seeds=2).to_frame().set_index("agent")
    assert frame.runs.to_dict() == {"Learns": 2, "passive": 1, "broken": 1}
    assert frame.error.notna().to_dict() == {"Learns": False, "passive": False, "broken": True}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((FILE, [lambda b: [0, 0, 0], lambda b: [1, 0, 0]]), "two agents are called '<lambda>'"),
        ((FILE, lambda b, lock=threading.Lock(): b), "cannot be sent to a worker process"),  # noqa: B008
        ((FILE, 3), "int is not an agent"),
        (([], "random"), "scenarios is empty"),
        ((FILE, "random", 1), "episodes must be"),
        (([3], "random"), "must be a Problem"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(pg.PormabError, match=message):
        pg.leaderboard(*arguments)


@pytest.mark.parametrize("counts", [(40, 40, 40, 40), (20, 20, 100, 100)])
def test_intervals_over_scenarios_allow_for_their_common_random_numbers(counts):
    rng = np.random.default_rng(0)
    hits = []
    for _ in range(400):
        common_noise = rng.normal(size=100)
        scores = [(common_noise[:n] + 0.3 * rng.normal(size=n))[None] for n in counts]
        mean, _, margin = mean_difference([(sample, 0 * sample) for sample in scores])
        _, low, high = suite_score([sample + 10 * place for place, sample in enumerate(scores)])
        hits.append([abs(mean) <= margin, low <= 15 <= high])
    np.testing.assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.03)


@pytest.mark.slow
def test_a_seed_that_is_bound_to_a_learner_is_kept():
    class Coin:
        learns = True

        def __init__(self, problem, seed):
            self.arm = seed

        def reset(self, episodes, rng):
            pass

        def act(self, view):
            return 2 * (np.arange(10) == self.arm) + 0 * view.actions

    problem = pg.make_problem(horizon=3)
    row = pg.leaderboard(problem, functools.partial(Coin, seed=5), episodes=5).to_frame().iloc[0]
    assert row.value == pytest.approx(pg.evaluate(problem, Coin(problem, 5), 5).mean)
