"""Other systems and versions of Python, imitated where they cannot be had."""

import errno
import os
import re
import site
import sys
import sysconfig
import threading
import tomllib

import gymnasium as gym
import pytest
from packaging.requirements import Requirement

import pormab_gym as pg
from pormab_gym._util import installed
from pormab_gym.runs import sources
from pormab_gym.runs.results_file import Protocol, Run, Scenario, read_runs
from pormab_gym.runs.store import open_store

from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
PROBLEM = pg.make_problem(arms=3, horizon=2)


def allows(requirements, name, version, **platform):
    return all(
        version in requirement.specifier
        for requirement in map(Requirement, requirements)
        if requirement.name == name
        and (requirement.marker is None or requirement.marker.evaluate(platform))
    )


def test_the_rl_extra_needs_a_pytorch_with_fused_adam_on_the_cpu():
    extra = PROJECT["optional-dependencies"]["rl"]
    assert [allows(extra, "torch", version) for version in ("2.3.1", "2.4.0")] == [False, True]


def test_only_intel_macs_are_held_to_the_last_numba_with_wheels_for_them():
    def allowed(version, system, machine):
        platform = {"sys_platform": system, "platform_machine": machine}
        return allows(PROJECT["dependencies"], "numba", version, **platform)

    assert allowed("0.62.1", "darwin", "x86_64")
    assert not allowed("0.63.0", "darwin", "x86_64")
    assert allowed("0.63.0", "darwin", "arm64")
    assert allowed("0.63.0", "linux", "x86_64")


@pytest.fixture
def counts_as_the_users(monkeypatch):
    """Says whether a module that is loaded from a file would be recorded as the user's code."""

    def check(file):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch()
        module = type(sys)("loaded")
        module.__file__ = str(file)
        monkeypatch.setitem(sys.modules, "loaded", module)
        return os.path.relpath(file) in sources.late_imports("pormab_gym")

    installed.installed_folders.cache_clear()
    yield check
    installed.installed_folders.cache_clear()


def test_a_standard_library_behind_a_link_is_installed(counts_as_the_users, tmp_path, monkeypatch):
    """Homebrew names it under `opt`, and its modules are loaded from the `Cellar`."""
    (tmp_path / "Cellar").mkdir()
    for link in ("opt", "Frameworks"):
        (tmp_path / link).symlink_to(tmp_path / "Cellar")
    get_path = sysconfig.get_path
    monkeypatch.setattr(
        sysconfig,
        "get_path",
        lambda name: str(tmp_path / "opt") if name == "stdlib" else get_path(name),
    )
    for folder in ("opt", "Cellar", "Frameworks"):
        assert not counts_as_the_users(tmp_path / folder / "bisect.py")
    assert counts_as_the_users(tmp_path / "options" / "mine.py")


def test_code_under_the_prefix_is_the_users(counts_as_the_users, tmp_path, monkeypatch):
    """On Windows, `getsitepackages` lists the prefix too."""
    packages = tmp_path / "Lib" / "site-packages"
    monkeypatch.setattr(site, "getsitepackages", lambda: [str(tmp_path), str(packages)])
    assert counts_as_the_users(tmp_path / "mine.py")
    assert not counts_as_the_users(packages / "library.py")


@pytest.mark.slow
def test_an_agent_may_print_any_letter_whatever_the_code_page(monkeypatch, capfd):
    def prints(beliefs):
        print("\N{GREEK SMALL LETTER LAMDA}")
        return [0, 0, 0]

    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    pg.leaderboard(PROBLEM, [prints], episodes=2)
    assert "\N{GREEK SMALL LETTER LAMDA}" in capfd.readouterr().err


def run_of(agent):
    numbers = {"budget": 1, "discount": 1, "horizon": 1, "passive": 0, "upper_bound": 1}
    bound = {"bound_width": 0, "bound_method": "", "bound_rounding": 0, "bound_seconds": 0}
    scenario = Scenario(name="scenario", fingerprint="", arms=1, **numbers, **bound)
    protocol = Protocol(episodes=1, seed=0, reduce_variance=False)
    return Run(scenario=scenario, protocol=protocol, agent=agent, options={}, given="", error="")


def test_writers_of_one_file_lose_no_runs_and_leave_no_lock_file(tmp_path, monkeypatch):
    def write(writer):
        store = open_store(tmp_path / "runs.json")
        for index in range(10):
            store.keep(run_of(f"{writer} {index}"))

    monkeypatch.setitem(sys.modules, "fcntl", None)  # Windows cannot import it.
    writers = [threading.Thread(target=write, args=(writer,)) for writer in range(4)]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    assert len(read_runs(tmp_path / "runs.json")) == 40
    assert os.listdir(tmp_path) == ["runs.json"]


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_runs_are_kept_on_a_file_system_that_cannot_lock(code, tmp_path, monkeypatch):
    def refuses(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuses)
    open_store(tmp_path / "runs.json").keep(run_of("agent"))
    assert len(read_runs(tmp_path / "runs.json")) == 1
    assert os.listdir(tmp_path) == ["runs.json"]


def test_one_function_reads_the_signatures_of_users_code():
    readers = {
        file.relative_to(ROOT / "pormab_gym").as_posix(): count
        for file in (ROOT / "pormab_gym").rglob("*.py")
        if (count := len(re.findall(r"inspect\.signature\(", file.read_text("utf-8"))))
    }
    for reads_only_our_families in ("scenarios/families.py", "cli/catalogue.py"):
        readers.pop(reads_only_our_families, None)
    assert readers == {"evaluation/registry.py": 2}


TYPED_AGENTS = """
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pormab_gym import Problem, View

class Rests:
    def __init__(self, problem: Problem, level: int = 0): pass
    def reset(self, episodes, rng): pass
    def act(self, view: View): return 0 * view.actions
    def predict(self, observations: View, **_): return [[0, 0, 0]] * len(observations), None

def make(task: Problem): return Rests(task)
"""


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_an_agent_may_name_types_that_are_imported_only_for_checking(tmp_path, monkeypatch):
    (tmp_path / "typed.py").write_text(TYPED_AGENTS)
    monkeypatch.syspath_prepend(tmp_path)
    typed = __import__("typed")
    model = pg.model_agent(typed.Rests(PROBLEM), gym.make("PORMAB-v0", problem=PROBLEM))
    passive = pg.evaluate(PROBLEM, "passive", 2).mean
    for agent in (pg.make_agent("typed:Rests", PROBLEM, level=0), model):
        assert pg.evaluate(PROBLEM, agent, 2).mean == passive
    standings = pg.leaderboard(PROBLEM, ["typed:Rests", typed.make], episodes=2)
    assert standings.to_frame().value.tolist() == pytest.approx([passive] * 2)
