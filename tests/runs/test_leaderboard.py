import fcntl
import json
import os
import py_compile
import shutil
import signal
import socket
import time
import zipfile
from pathlib import Path

import psutil
import pytest

import pormab_gym as pg
from pormab_gym.runs import sources

from support import ROOT

SMALL = "PORMAB-v0,arms=3,horizon=2"
LONGER = "PORMAB-v0,arms=3,horizon=12"  # too long for the exact optimum
HOLD = "import fcntl, time; f = open('held', 'w'); fcntl.flock(f, fcntl.LOCK_EX); time.sleep(60)"
AGENTS = """
import importlib, os, pathlib, subprocess, sys, time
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
    def act(self, view):
        subprocess.run([sys.executable, "hold.py"])

class Late(Rests):
    def __init__(self, problem):
        sys.path.insert(0, "lib")
        helper.LEVEL = importlib.import_module("late").LEVEL

class Loads(Rests):
    def __init__(self, problem):
        spec = importlib.util.spec_from_file_location("unlisted", "lib/late.py")
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        helper.LEVEL = module.LEVEL

class Reads(Rests):
    def __init__(self, problem, level):
        helper.LEVEL = int(pathlib.Path(str(level)).read_text())

class Edited(Rests):
    def __init__(self, problem):
        if pathlib.Path("edit").exists():
            pathlib.Path("helper.py").write_text("LEVEL = 2  # saved during the run")

class Learns(Rests):
    learns = True
    def __init__(self, problem, seed): pass

class Seedless(Rests):
    learns = True

def policy(beliefs): return [0, 0, 0]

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
        while not pathlib.Path("go").exists():
            time.sleep(0.05)
"""


@pytest.fixture(autouse=True)
def _user_code(tmp_path):
    (tmp_path / "mine.py").write_text(AGENTS)
    (tmp_path / "helper.py").write_text("LEVEL = 1")
    (tmp_path / "hold.py").write_text(HOLD)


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


LOCAL = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def start_scheduler(launch):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    scheduler = launch("dask", "scheduler", *LOCAL, "--port", port, "--scheduler-file", "scheduler")
    wait_for(Path("scheduler"))
    return scheduler, f"tcp://127.0.0.1:{port}"


def start_worker(launch, address):
    return launch("dask", "worker", address, *LOCAL, "--nthreads", 1, "--no-nanny")


def test_the_table_and_the_file_hold_what_evaluate_gives(pormab):
    status, out, _ = pormab(
        "leaderboard",
        LONGER,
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


@pytest.mark.slow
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
    with open("held") as held:  # free only if what the hung agent started has ended with it
        fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)


@pytest.mark.slow
def test_a_second_run_recomputes_only_what_changed(pormab, tmp_path):
    command = ("leaderboard", SMALL, "--agents", "mine:Rests,myopic", "--out", "r")
    pormab(*command)
    first = stored("r")
    assert "Reusing 2 of 2" in pormab(*command)[2]
    assert stored("r") == first
    (tmp_path / "helper.py").write_text("LEVEL = 2  # a module that the agent imports")
    assert "Reusing 1 of 2 runs.\nReplacing 1 of 2" in pormab(*command)[2]
    assert stored("r")["myopic"] == first["myopic"]
    assert stored("r")["mine:Rests"]["returns"] != first["mine:Rests"]["returns"]
    assert "Reusing" not in pormab(*command, "--seed", 1)[2]


def test_a_run_is_reused_until_a_module_that_the_agent_imports_changes(pormab):
    command = ("leaderboard", SMALL, "--agents", "mine:Rests", "--out", "r")
    pormab(*command)
    assert "Reusing 1 of 1" in pormab(*command)[2]
    before = sources.code_digest("mine")
    Path("helper.py").write_text("LEVEL = 2")
    assert sources.code_digest("mine") != before


@pytest.mark.parametrize(
    ("agent", "file", "text"),
    [
        ("mine:Late", "lib/late.py", "LEVEL = {}"),
        ("mine:Loads", "lib/late.py", "LEVEL = {}"),
        ("mine:Reads,level=7", "7", "{}"),
    ],
)
@pytest.mark.slow
def test_a_late_import_and_a_file_named_by_a_number_count_as_inputs(pormab, agent, file, text):
    command = ("leaderboard", SMALL, "--agents", agent, "--out", "r")
    os.mkdir("lib")
    Path(file).write_text(text.format(1))
    pormab(*command)
    first = returns("r")
    assert "Reusing 1 of 1" in pormab(*command)[2]
    Path(file).write_text(text.format("2 "))
    assert "Replacing 1 of 1" in pormab(*command)[2]
    assert returns("r") != first


@pytest.mark.slow
def test_code_edited_during_a_run_is_reported_and_not_reused(pormab):
    command = ("leaderboard", SMALL, "--agents", "mine:Edited", "--out", "r")
    Path("edit").touch()
    assert "its code changed during the run" in pormab(*command)[1]
    Path("edit").unlink()
    Path("helper.py").write_text("LEVEL = 1")
    _, out, errors = pormab(*command)
    assert "Replacing 1 of 1" in errors
    assert "changed during" not in out


@pytest.mark.slow
def test_results_kept_inside_the_agents_package_do_not_count_as_its_code(pormab):
    os.mkdir("package")
    Path("package/__init__.py").write_text("from mine import Rests")
    command = ("leaderboard", SMALL, "--agents", "package:Rests", "--out", "package/results")
    pormab(*command)
    assert "Reusing 1 of 1" in pormab(*command)[2]


@pytest.mark.filterwarnings("ignore:--training-seeds has no effect")
@pytest.mark.slow
def test_a_learners_seeds_are_never_averaged_over_versions_of_its_code(pormab):
    command = ("leaderboard", SMALL, "--agents", "mine:Learns", "--out", "r", "--training-seeds")
    Path("helper.py").write_text("1 / 0")
    assert pormab(*command, 2)[0] == 1
    Path("helper.py").write_text("LEVEL = 1")
    assert pormab(*command, 2)[0] == 0
    assert "failed" not in pormab("report", "r")[1]
    Path("helper.py").write_text("LEVEL = 2  # a new version")
    assert pormab(*command, 1)[0] == 0
    status, _, errors = pormab("report", "r")
    assert status == 2
    assert "run it again with --training-seeds 2" in errors


@pytest.mark.slow
def test_two_commands_can_add_to_one_file(pormab, launch, tmp_path):
    slow = launch("pormab", "leaderboard", SMALL, "--agents", "mine:Waits", "--out", "r.json")
    wait_for(tmp_path / "waiting")
    pormab("leaderboard", SMALL, "--agents", "random", "--out", "r.json")
    Path("go").touch()
    assert slow.wait(timeout=60) == 0
    assert stored(".").keys() == {"mine:Waits", "random"}


@pytest.mark.slow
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


@pytest.mark.slow
def test_workers_a_cluster_and_interruptions_all_give_the_same_returns(pormab, launch, tmp_path):
    command = ("leaderboard", LONGER, "--agents", "random,lp-update,mine:Waits,myopic", "--out")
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
    scheduler, address = start_scheduler(launch)
    process = launch("pormab", *command, "dask", "--scheduler", address)
    assert "Waiting for a worker" in process.stderr.readline()
    workers = [start_worker(launch, address) for _ in "ab"]
    (busy,) = (worker for worker in workers if worker.pid == int(wait_for(waiting).split()[1]))
    busy.kill()
    busy.wait()
    go.touch()
    errors = process.communicate(timeout=200)[1]
    assert process.returncode == 0, errors
    assert returns("dask") == returns("one")

    go.unlink()
    waiting.unlink()
    process = launch("pormab", *command, "lost", "--scheduler", address)
    wait_for(waiting)
    scheduler.kill()
    errors = process.communicate(timeout=200)[1]
    assert process.returncode == 2
    assert "is gone" in errors
    assert "Traceback" not in errors


@pytest.mark.slow
def test_a_cluster_runs_the_code_as_it_is_now_and_ends_what_is_interrupted(
    pormab, launch, tmp_path, monkeypatch
):
    import distributed

    def run(agent, *arguments):
        process = launch(
            "pormab", "leaderboard", SMALL, "--agents", agent, "--out", "r", *arguments
        )
        errors = process.communicate(timeout=200)[1]
        assert process.returncode == 0, errors
        return errors

    shutil.copytree(ROOT / "agents", "site/pormab_agents")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)
    address = start_scheduler(launch)[1]
    start_worker(launch, address)
    on_cluster = "--scheduler", address
    run("myopic,passive", *on_cluster)
    assert returns("r")["myopic"] != returns("r")["passive"]
    myopic = Path("site/pormab_agents/myopic.py")
    myopic.write_text(myopic.read_text() + "\nMyopic.act = lambda self, view: 0 * view.actions\n")
    assert "Replacing 1 of 1" in run("myopic", *on_cluster)
    assert returns("r")["myopic"] == returns("r")["passive"]
    assert "Reusing 1 of 1" in run("myopic")

    os.mkdir("away")
    with distributed.Client(address) as client:
        for level in (1, 0):
            code = f"def make(problem): return lambda beliefs: [{level}, 0, 0]"
            Path("away/sent.py").write_text(code)
            with zipfile.ZipFile("away/zipped.zip", "w") as archive:
                archive.writestr("zipped.py", code)
            client.upload_file("away/sent.py")
            client.upload_file("away/zipped.zip")
            run("sent:make,zipped:make", *on_cluster)
            for agent in ("sent:make", "zipped:make"):
                assert (returns("r")[agent] == returns("r")["passive"]) == (level == 0)

    for ending in (signal.SIGINT, signal.SIGKILL):
        process = launch("pormab", "leaderboard", SMALL, "--agents", "mine:Waits", *on_cluster)
        cell = psutil.Process(int(wait_for(Path("waiting")).split()[0]))
        process.send_signal(ending)
        cell.wait(timeout=60)
        os.unlink("waiting")


@pytest.mark.slow
def test_an_edit_that_keeps_a_files_size_and_time_is_run_and_not_its_compiled_copy(pormab):
    command = ("leaderboard", SMALL, "--agents", "mine:Rests,passive", "--out", "r")
    py_compile.compile("helper.py")
    before = os.stat("helper.py")
    Path("helper.py").write_text("LEVEL = 0")
    os.utime("helper.py", ns=(before.st_atime_ns, before.st_mtime_ns))
    pormab(*command)
    assert returns("r")["mine:Rests"] == returns("r")["passive"]


@pytest.mark.slow
def test_a_late_import_that_is_edited_during_the_run_counts_as_it_was_imported(pormab):
    os.mkdir("lib")
    Path("lib/late.py").write_text("LEVEL = 1; open(__file__, 'w').write('LEVEL = 0')")
    command = ("leaderboard", SMALL, "--agents", "mine:Late", "--out", "r")
    pormab(*command)
    assert "Replacing 1 of 1" in pormab(*command)[2]


@pytest.mark.slow
def test_a_run_that_loaded_an_outdated_pyc_of_a_late_import_is_not_reused(pormab):
    os.mkdir("lib")
    Path("lib/late.py").write_text("LEVEL = 1")
    py_compile.compile("lib/late.py")
    before = os.stat("lib/late.py")
    Path("lib/late.py").write_text("LEVEL = 0")
    os.utime("lib/late.py", ns=(before.st_atime_ns, before.st_mtime_ns))
    command = ("leaderboard", SMALL, "--agents", "mine:Late,passive", "--out", "r")
    pormab(*command)
    assert "Replacing 1 of 2" in pormab(*command)[2]
    assert returns("r")["mine:Late"] == returns("r")["passive"]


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
        (["--out", "mine.py/report.html"], "cannot be written"),
        (["--agents", "mine:policy"], "def make(problem): return policy"),
        (["--agents", "mine:Seedless"], "must take an argument named seed"),
        (["--scheduler", "foo://127.0.0.1:1"], "no Dask scheduler answers"),
    ],
)
def test_bad_input_stops_before_any_work(pormab, arguments, message):
    status, out, errors = pormab("leaderboard", SMALL, *arguments)
    assert (status, out) == (2, "")
    assert message in errors


def test_train_reports_a_fault_in_a_users_learner_in_one_line(pormab):
    Path("broken.py").write_text("class L(:")
    status, _, errors = pormab("train", "broken:L", SMALL, "--out", "m")
    assert (status, len(errors.splitlines())) == (1, 1)
    assert "SyntaxError" in errors
    assert "broken.py, line 1" in errors


@pytest.mark.slow
def test_without_the_rl_extra_the_rest_works_and_ppo_says_how_to_install(
    launch, tmp_path, monkeypatch
):
    hide = "import sys\nsys.modules.update(torch=None, stable_baselines3=None, sb3_contrib=None)"
    (tmp_path / "sitecustomize.py").write_text(hide)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    for arguments, status in (([], 0), (["--agents", "ppo"], 2)):
        process = launch("pormab", "leaderboard", SMALL, "--episodes", 5, *arguments)
        assert 'pip install ".[rl]"' in process.communicate()[1]
        assert process.returncode == status
