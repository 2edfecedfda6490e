"""A command replaces a file only if it is an earlier output of the same kind, or with --force."""

import dataclasses
import errno
import os
import shutil
import time
from pathlib import Path

import pytest

import pormab_gym as pg
from pormab_gym.cli import logs
from pormab_gym.report.ranking import rank_runs
from pormab_gym.report.standings import Standings
from pormab_gym.runs.results_file import read_runs

from support import ROOT

PROBLEM = pg.make_problem("PORMAB-v0", arms=4, types=1, horizon=3)
USERS_CONTENT = "arm,step,action,signal\n0,0,0,1\n0,1,1,0\n"
FIT = "fit log.csv --guess guess.json --kinds 1 --starts 1"
PLAN = "plan guess.json log.csv"
LEADERBOARD = "leaderboard guess.json --agents passive --episodes 2"
TRAIN = "train a2c,rounds=1,n_envs=2 guess.json --steps 20 --out ."
SAMPLE_RESULTS = ROOT / "tests" / "data" / "results-v2.json"
REPORTS = ["r.md", "r.tex", "r.html", "r.csv"]


@pytest.fixture
def run(pormab):
    """Runs a command in a folder with a guess and a log."""
    PROBLEM.save("guess.json")
    pg.evaluate(PROBLEM, "random", 10, log="log.csv")
    return lambda command: pormab(*command.split())


@pytest.fixture
def result_file(pormab):
    """Copies a result file into the command's folder, and returns its name."""
    return shutil.copy(SAMPLE_RESULTS, "sample.json")


def slow_case(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def assert_refused(run, command, message):
    before = contents()
    status, out, err = run(command)
    assert (status, out) == (2, ""), err
    assert message in err
    assert contents() == before


@pytest.mark.parametrize(
    "command",
    [
        f"{PLAN} --out mine.csv",
        f"{PLAN} --out mine.xlsx",
        f"{FIT} --out mine.json",
        f"{FIT} --table mine.csv",
        f"{FIT} --table mine.xlsx",
        f"{FIT} --plot mine.png",
        "bound guess.json --plot mine.svg",
        slow_case("bound guess.json --budgets 1 --plot mine.png"),
        slow_case("indices guess.json --plot mine.pdf"),
        slow_case(f"{LEADERBOARD} --out mine.csv"),
        slow_case(f"{LEADERBOARD} --out mine.json"),
        *(f"report RUNS --out {name}" for name in REPORTS),
    ],
)
def test_a_users_file_needs_force_and_our_own_does_not(run, result_file, command):
    command = command.replace("RUNS", result_file)
    path = Path(command.split()[-1])
    path.write_text(USERS_CONTENT)
    assert_refused(run, command, f"{path} exists, and is not an earlier")
    for attempt in (f"{command} --force", command):
        status, _, err = run(attempt)
        assert status == 0, err
        assert "earlier" not in err
    assert USERS_CONTENT.encode() not in contents().values()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (f"{PLAN} --out a.csv", f"{FIT} --table a.csv"),
        (f"{FIT} --table a.xlsx", f"{PLAN} --out a.xlsx"),
        ("simulate guess.json --out a.csv", f"{PLAN} --out a.csv"),
        ("export guess.json --out a.json", f"{FIT} --out a.json"),
        slow_case("bound guess.json --plot a.png", "indices guess.json --plot a.png"),
        slow_case("bound guess.json --plot a.png", "bound guess.json --budgets 1 --plot a.png"),
        ("simulate guess.json --out a.csv", "simulate guess.json --out a.csv"),
        ("export guess.json --out a.json", "export guess.json --out a.json"),
    ],
)
def test_our_other_output_needs_force_too(run, first, second):
    assert run(first)[0] == 0
    assert_refused(run, second, "--force")
    assert run(f"{second} --force")[0] == 0
    assert not list(Path().glob("*.old*"))


@pytest.mark.parametrize(
    "command",
    [
        f"{PLAN} --out log.csv",
        f"{FIT} --table log.csv",
        f"{FIT} --out guess.json",
        "export guess.json,budget=1 --out guess.json",
        f"{LEADERBOARD} --out guess.json",
        "report log.csv --out log.csv",
    ],
)
def test_force_never_replaces_an_input(run, command):
    assert_refused(run, f"{command} --force", "is an input")


def test_force_ends_with_its_command(run):
    Path("a.json").write_text(USERS_CONTENT)
    assert run("export guess.json --out a.json --force")[0] == 0
    Path("a.json").write_text(USERS_CONTENT)
    with pytest.warns(UserWarning, match="kept as"):
        PROBLEM.save("a.json")


def test_report_writes_nothing_if_one_file_is_refused(run, result_file):
    Path("b.md").write_text(USERS_CONTENT)
    assert_refused(run, f"report {result_file} --out a.md --out b.md", "b.md exists")


@pytest.mark.filterwarnings("default:model.png")
@pytest.mark.parametrize("force", ["", "--force"])
def test_a_picture_that_was_never_named_is_left_alone(run, force):
    Path("model.png").write_text(USERS_CONTENT)
    status, out, err = run(f"{FIT} --out model.json {force}")
    assert status == 0
    assert "Wrote model.json" in out
    assert "model.png" not in out
    assert "Warning: model.png is not an earlier picture of a fit" in err
    assert Path("model.png").read_text() == USERS_CONTENT


@pytest.mark.filterwarnings("default:curve.png")
@pytest.mark.slow
def test_training_leaves_other_files_alone(run):
    pytest.importorskip("stable_baselines3")
    for name in ("config.json", "curve.png", "weights-.npz"):
        Path(name).write_text(USERS_CONTENT)
    assert_refused(run, TRAIN, "config.json")
    Path("config.json").unlink()
    status, _, err = run(TRAIN)
    assert status == 0, err
    assert "curve.png is not an earlier learning curve" in err
    assert Path("curve.png").read_text() == Path("weights-.npz").read_text() == USERS_CONTENT
    assert "Curve: curve.png" in run(f"{TRAIN} --force")[1]
    assert "Curve: curve.png" in run(TRAIN)[1]


def test_a_file_that_appears_during_the_work_is_kept(run, monkeypatch):
    def slow_read(*arguments, **options):
        Path("today.csv").write_text(USERS_CONTENT)
        return pg.read_log(*arguments, **options)

    monkeypatch.setattr(logs, "read_log", slow_read)
    with pytest.warns(UserWarning, match="kept as"):
        logs.plan("guess.json", Path("log.csv"), Path("today.csv"))
    assert Path("today.old.csv").read_text() == USERS_CONTENT


@pytest.mark.usefixtures("pormab")
@pytest.mark.parametrize("name", REPORTS)
def test_in_python_a_report_with_added_text_is_kept(name):
    path = Path(name)
    standings = Standings(rank_runs(read_runs(SAMPLE_RESULTS)))
    standings.save(name)
    standings.save(name)
    assert list(contents()) == [name]
    edited = path.read_text("utf-8").rstrip() + ",Checked by Ada\n"
    path.write_text(edited, "utf-8")
    with pytest.warns(UserWarning, match="not an earlier report"):
        standings.save(name)
    assert path.with_stem("r.old").read_text("utf-8") == edited


def test_plan_prints_the_readers_notes(run, monkeypatch):
    notes = "The column 'Ward' was not used.", "Two rows were not used."
    log = dataclasses.replace(pg.read_log("log.csv"), notes=notes)
    monkeypatch.setattr(logs, "read_log", lambda *_, **__: log)
    assert run(PLAN)[1].splitlines()[:3] == [f"log.csv: {log}.", *notes]


@pytest.fixture
def hold_open(monkeypatch):
    """Makes replacing a file fail, as on Windows, whenever `is_open(path)` is true."""

    def hold(is_open):
        def refusing_replace(source, target, replace=os.replace):
            if is_open(Path(target)):
                raise PermissionError(errno.EACCES, "Access is denied")
            replace(source, target)

        monkeypatch.setattr(os, "replace", refusing_replace)
        monkeypatch.setattr(time, "sleep", lambda seconds: None)

    return hold


@pytest.mark.parametrize(
    ("command", "result"),
    [
        (f"{PLAN} --out held.csv", "Plan for step"),
        (f"{FIT} --table held.csv", "40 units"),
        slow_case(f"{LEADERBOARD} --out held.csv", "upper bound"),
        ("simulate guess.json --out held.csv", ""),
    ],
)
def test_a_command_shows_its_result_and_names_the_file_to_close(run, hold_open, command, result):
    hold_open(lambda path: path.stem == "held")
    status, out, err = run(command)
    assert status == 2
    assert result in out
    assert "Wrote" not in out
    assert "held.csv: cannot be replaced: Access is denied; if Excel" in err


def test_a_plan_that_cannot_be_saved_is_printed_whole(run, hold_open):
    hold_open(lambda path: path.stem == "held")
    rows = run(f"{PLAN} --budget 60")[1].splitlines()[-20:]
    assert run(f"{PLAN} --budget 60 --out held.csv")[1].splitlines()[-20:] == rows


@pytest.mark.usefixtures("pormab")
@pytest.mark.slow
def test_python_calls_return_their_result_and_name_the_file_to_close(hold_open):
    hold_open(lambda path: "held" in (path.stem, path.parent.name))
    with pytest.warns(UserWarning, match=r"held\.csv: .*close it"):
        assert len(pg.evaluate(PROBLEM, "random", 3, log="held.csv").returns) == 3
    for out in ("held.md", "held"):
        with pytest.warns(UserWarning, match="held.*close it"):
            assert len(pg.leaderboard(PROBLEM, "passive", 2, out=out).to_frame()) == 1


@pytest.mark.usefixtures("pormab")
@pytest.mark.slow
def test_a_run_is_kept_once_the_result_file_is_closed(hold_open):
    def is_open(path):
        return path.name == "runs.json" and path.exists() and len(caught) == 0

    hold_open(is_open)
    with pytest.warns(UserWarning, match=r"runs\.json: .*close it") as caught:
        pg.leaderboard(PROBLEM, ["passive", "random"], 2, out="runs.json")
    assert len(read_runs("runs.json")) == 2


@pytest.mark.slow
def test_an_empty_result_file_is_written(run):
    Path("runs.json").touch()
    assert run(f"{LEADERBOARD} --out runs.json")[0] == 0
    assert len(read_runs("runs.json")) == 1
