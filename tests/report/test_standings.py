import functools
import threading

import numpy as np
import pandas as pd
import pytest
from jupyter_client.manager import KernelManager
from scipy import stats

import pormab_gym as pg
from pormab_gym.evaluation.statistics import mean_difference, suite_score

from support import TINY, tiny

FILE = TINY / "three-arms.json"
CELLS = (
    """
import numpy as np, pormab_gym as pg
LEVEL = 1

def first(beliefs):
    return np.eye(len(beliefs), dtype=int)[0] * LEVEL

class Rests:
    given = "nothing"
    def __init__(self, problem): pass
    def reset(self, episodes, rng): pass
    def act(self, view): return 0 * view.actions
""",
    f"""
def rank():
    return pg.leaderboard({str(FILE)!r}, {{"<b>$a$": first, "rests": Rests}}, 20, out="runs")
rank()
""",
)


def test_a_notebook_kernel_ranks_agents_from_its_cells(tmp_path, monkeypatch):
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

    def files():
        return [file.stat().st_mtime_ns for file in sorted((tmp_path / "runs").iterdir())]

    try:
        client.start_channels()
        client.wait_for_ready(timeout=120)
        shown, before = [run(cell) for cell in CELLS][-1], files()
        wanted = pg.evaluate(tiny("three-arms"), lambda beliefs: [1, 0, 0], 20)
        assert "<table>" in shown["text/html"]
        assert "&lt;b&gt;$a$" in shown["text/html"]
        assert f"{wanted.score:.1f} ±" in shown["text/plain"]
        run(CELLS[0] + "# the same code, in another cell\nLEVEL = 0")
        assert "cannot be told apart" in run("rank().compare('<b>$a$', 'rests')")["text/plain"]
        assert [old == new for old, new in zip(before, files(), strict=True)] == [False, True]
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def test_it_is_the_commands_ranking_and_compares_by_pairs(pormab):
    board = pg.leaderboard([tiny("three-arms")], ["myopic", "random"], 30, seed=2, out="ours.csv")
    pormab(
        "leaderboard",
        FILE,
        "--agents",
        "myopic,random",
        "--episodes",
        30,
        "--seed",
        2,
        "--out",
        "a.csv",
    )
    frames = board.to_frame(), pd.read_csv("ours.csv"), pd.read_csv("a.csv")
    for frame in frames[1:]:
        assert list(frame) == list(frames[0])
        np.testing.assert_allclose(frame[["score", "rank"]], frames[0][["score", "rank"]])
    one, other = (pg.evaluate(tiny("three-arms"), name, 30, 2) for name in ("myopic", "random"))
    unit = 100 / (one.upper_bound - one.passive)
    wanted = stats.ttest_rel(unit * one.returns, unit * other.returns).confidence_interval()
    found = board.compare("myopic", "random")
    assert (found.low, found.high) == pytest.approx(wanted, abs=1e-6)
    assert (found.better, board.compare("random", "myopic").better) == ("myopic", "myopic")
    assert "myopic is better than random" in repr(found)
    with pytest.raises(pg.PormabError, match="did you mean 'myopic'"):
        board.compare("myopc", "random")


def test_a_mean_over_scenarios_has_the_interval_that_it_claims():
    rng = np.random.default_rng(0)
    draws = (
        [(rng.normal(gap, gap, (1, 12)), rng.normal(0, 1, (1, 12))) for gap in (1, 5)]
        for _ in range(2000)
    )
    found = np.array(list(map(mean_difference, draws)))
    assert np.mean(np.abs(found[:, 0] - 3) < found[:, 2]) == pytest.approx(0.95, abs=0.015)


def test_every_form_of_agent_and_one_that_fails():
    class Learns:
        learns = True

        def __init__(self, problem, seed, level):
            self.reset, self.act = lambda *_: None, lambda view: 0 * view.actions + [level, 0, 0]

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
def test_intervals_over_scenarios_allow_for_their_shared_luck(counts):
    rng, hits = np.random.default_rng(0), []
    for _ in range(400):
        luck = rng.normal(size=100)
        scores = [(luck[:n] + 0.3 * rng.normal(size=n))[None] for n in counts]
        mean, _, margin = mean_difference([(own, 0 * own) for own in scores])
        _, low, high = suite_score([own + 10 * place for place, own in enumerate(scores)])
        hits.append([abs(mean) <= margin, low <= 15 <= high])
    np.testing.assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.03)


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
