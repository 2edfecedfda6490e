import json
import os
import signal
import socket
import time
from pathlib import Path

import pytest

import pormab_gym as pg

SMALL = "PORMAB-v0,arms=3,horizon=12"
AGENTS = """
import os, pathlib, time
import numpy as np
import helper

class Rests:
    def __init__(self, problem): pass
    def reset(self, episodes, rng): self.rng = rng
    def act(self, view):
        print("chatter")
        return np.eye(3, dtype=int)[self.rng.integers(3, size=len(view.beliefs))] * helper.LEVEL

class Raises(Rests):
    def act(self, view): raise KeyError("[red]oops")

class Overspends(Rests):
    def act(self, view): return view.actions * 0 + 2

class Hangs(Rests):
    def act(self, view): time.sleep(600)

class Dies(Rests):
    def act(self, view):
        if os.fork():
            os.kill(os.getpid(), 9)
        time.sleep(12)  # an orphan that holds the worker's pipes past the time limit
        os._exit(0)

class Waits(Rests):
    def __init__(self, problem):
        if not pathlib.Path("go").exists():
            pathlib.Path("draft").write_text(f"{os.getpid()} {os.getppid()}")
            os.rename("draft", "waiting")
            time.sleep(600)
"""


@pytest.fixture(autouse=True)
def _user_code(tmp_path):
    (tmp_path / "mine.py").write_text(AGENTS)
    (tmp_path / "helper.py").write_text("LEVEL = 1")


def stored(folder):
    runs = [
        run for file in Path(folder).glob("*.json") for run in json.loads(file.read_text())["runs"]
    ]
    return {run["agent"]: run for run in runs}


def returns(folder):
    return {agent: (run["returns"], run["raw_returns"]) for agent, run in stored(folder).items()}


def wait_for(path):
    for _ in range(6000):
        if path.exists():
            return path.read_text()
        time.sleep(0.05)
    raise TimeoutError(path)


def test_the_table_and_the_file_hold_what_evaluate_gives(pormab):
    status, out, _ = pormab(
        "leaderboard",
        SMALL,
        "--agents",
        "random,lagrangian,spend_leftover=false",
        "--episodes",
        40,
        "--seed",
        3,
        "--out",
        "r.json",
    )
    assert status == 0
    problem = pg.make_problem(arms=3, horizon=12)
    result = pg.evaluate(problem, pg.make_agent("lagrangian", problem, spend_leftover=False), 40, 3)
    run = stored(".")["lagrangian,spend_leftover=False"]
    assert (run["returns"], run["raw_returns"]) == (
        result.returns.tolist(),
        result.raw_returns.tolist(),
    )
    assert (run["options"], run["protocol"]["seed"]) == ({"spend_leftover": False}, 3)
    assert run["scenario"]["fingerprint"] == problem.fingerprint
    assert "numba" in run["versions"]
    bound, first, second = out.splitlines()[3:6]
    assert f"{result.upper_bound:.3f}" in bound
    assert f"{result.score:.1f} ± " in first
    assert second.split()[:2] == ["2", "random"]


def test_agents_that_fail_become_rows_and_the_rest_finish(pormab):
    agents = "mine:Raises,mine:Overspends,mine:Hangs,mine:Dies,mine:Rests,myopic"
    status, out, _ = pormab(
        "leaderboard", SMALL, "--agents", agents, "--time-limit", 8, "--workers", 2, "--out", "r"
    )
    assert status == 1
    for reason in (
        "KeyError: '[red]oops' (mine.py, line",
        "over the budget",
        "time limit of 8 s",
        "signal 9",
    ):
        assert reason in out
    assert {agent for agent, run in stored("r").items() if not run["error"]} == {
        "mine:Rests",
        "myopic",
    }


def test_a_second_run_recomputes_only_what_changed(pormab, tmp_path):
    command = ("leaderboard", SMALL, "--agents", "mine:Rests,myopic", "--out", "r")
    pormab(*command)
    first = stored("r")
    assert "Reusing 2 of 2" in pormab(*command)[2]
    assert stored("r") == first
    (tmp_path / "helper.py").write_text("LEVEL = 2  # a module that the agent imports")
    assert "Reusing 1 of 2" in pormab(*command)[2]
    assert stored("r")["myopic"] == first["myopic"]
    assert stored("r")["mine:Rests"]["returns"] != first["mine:Rests"]["returns"]
    assert "Reusing" not in pormab(*command, "--seed", 1)[2]


def test_a_full_disk_loses_nothing(pormab, monkeypatch):
    def full(descriptor):
        if os.fstat(descriptor).st_size:
            raise OSError(28, "No space left on device")

    pormab("leaderboard", SMALL, "--agents", "random", "--out", "r")
    command = ("leaderboard", SMALL, "--agents", "random,myopic", "--out", "r")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        status, _, errors = pormab(*command)
    assert (status, len(os.listdir("r"))) == (2, 1)
    assert "No space left" in errors
    assert "Reusing 1 of 2" in pormab(*command)[2]


def test_workers_a_cluster_and_interruptions_all_give_the_same_returns(pormab, launch, tmp_path):
    command = ("leaderboard", SMALL, "--agents", "random,lp-update,mine:Waits,myopic", "--out")
    go, waiting = tmp_path / "go", tmp_path / "waiting"
    go.touch()
    assert pormab(*command, "one")[0] == pormab(*command, "two", "--workers", 2)[0] == 0
    assert returns("two") == returns("one")

    for ending in (signal.SIGINT, signal.SIGKILL):
        go.unlink()
        process = launch("pormab", *command, ending.name)
        wait_for(waiting)
        process.send_signal(ending)
        errors = process.communicate(timeout=60)[1]  # the pipe closes when the child has gone too
        assert "Traceback" not in errors
        assert process.returncode == (130 if ending == signal.SIGINT else -9)
        waiting.rename(go)
        assert "Reusing 2 of 4" in pormab(*command, ending.name)[2]
        assert returns(ending.name) == returns("one")

    go.unlink()
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    launch("dask", "scheduler", *local, "--port", port, "--scheduler-file", "scheduler")
    wait_for(tmp_path / "scheduler")
    address = f"tcp://127.0.0.1:{port}"
    workers = [
        launch("dask", "worker", address, *local, "--nthreads", 1, "--no-nanny") for _ in "ab"
    ]
    process = launch("pormab", *command, "dask", "--scheduler", address)
    (busy,) = (worker for worker in workers if worker.pid == int(wait_for(waiting).split()[1]))
    go.touch()
    busy.kill()
    errors = process.communicate(timeout=200)[1]
    assert process.returncode == 0, errors
    assert returns("dask") == returns("one")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--agents", "mypoic"], "unknown agent 'mypoic': did you mean 'myopic'"),
        (["--agents", "rollout,sample=3"], "did you mean 'samples'"),
        (["--agents", "mine:Rest"], "did you mean 'Rests'"),
        (["--agents", "steps=3"], "must follow a name"),
        (["PORMAB-Bridge-v0"], "did you mean 'PORMAB-Bridges-v0'"),
        (["PORMAB-v0,arms=-2"], "arms must be a whole number"),
        (["gone.json"], "gone.json: cannot be read"),
        (["--episodes", 0], "--episodes must be"),
        (["--out", "mine.py/results"], "cannot be written"),
    ],
)
def test_bad_input_stops_before_any_work(pormab, arguments, message):
    status, out, errors = pormab("leaderboard", SMALL, *arguments)
    assert (status, out) == (2, "")
    assert message in errors


def test_without_the_rl_extra_the_rest_works_and_ppo_says_how_to_install(
    launch, tmp_path, monkeypatch
):
    hide = "import sys\nsys.modules.update(torch=None, stable_baselines3=None, sb3_contrib=None)"
    (tmp_path / "sitecustomize.py").write_text(hide)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    for arguments, status in (([], 0), (["--agents", "ppo"], 2)):
        process = launch("pormab", "leaderboard", SMALL, "--episodes", 5, *arguments)
        assert 'pip install ".[rl]"' in process.communicate()[1]
        assert process.returncode == status
