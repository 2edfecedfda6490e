"""Solves on disk."""

import os

import numpy as np
import pytest

import pormab_gym as pg
from pormab_gym._util.stopwatch import time_account
from pormab_gym.solvers import cache, store
from pormab_gym.solvers.dual.relaxation import Relaxation


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PORMAB_CACHE", str(tmp_path / "solves"))
    monkeypatch.setattr(cache, "_WORTH_A_FILE", -1)
    return tmp_path / "solves"


@pytest.fixture
def searches(monkeypatch):
    made, original = [], Relaxation.__init__
    monkeypatch.setattr(
        Relaxation, "__init__", lambda *args, **kwargs: made.append(1) or original(*args, **kwargs)
    )
    return made


def scored(agent="lp-update", **options):
    """As in a new process."""
    problem = pg.make_problem(**{"arms": 12, "types": 3, "horizon": 9} | options)
    cache.kept_work(problem).clear()
    result = pg.evaluate(problem, agent, 4)
    return result.returns.tolist(), result.score, result.bound_width


@pytest.mark.filterwarnings("ignore:whittle may act poorly")
@pytest.mark.parametrize("agent", ["lp-update", "lagrangian", "lagrangian-knapsack", "whittle"])
def test_a_second_process_solves_nothing_and_gets_the_same(folder, searches, agent):
    assert scored(agent) == scored(agent)
    assert len(searches) == 1
    assert scored(agent, budget=2) != scored(agent)
    assert len(searches) == 2


def test_a_solve_from_the_disk_is_billed_with_the_time_it_took(folder):
    problem, accounts = pg.make_problem(arms=5, horizon=7), []
    for _ in range(2):
        cache.kept_work(problem).clear()
        with time_account() as account:
            pg.lagrangian_bound(problem).prices[:] = -1  # the caller's own copy
        accounts.append(account.cached_seconds)
    assert accounts[0] == accounts[1] != {}
    assert pg.lagrangian_bound(problem).prices.min() >= 0


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "swapped", "folder"])
def test_a_damaged_cache_costs_only_time(folder, searches, damage):
    first, files = scored(), sorted(folder.iterdir())
    contents = [file.read_bytes() for file in files]
    for index, (file, data) in enumerate(zip(files, contents, strict=True)):
        flipped = data[:-300] + bytes([data[-300] ^ 1]) + data[-299:]
        changed = {"cut": data[:-9], "flipped": flipped, "swapped": contents[index - 1]}
        file.write_bytes(changed.get(damage, b""))
        if damage == "folder":
            file.unlink()
            file.mkdir()
    assert scored() == first
    assert len(searches) == 2
    assert sorted(folder.iterdir()) == files


def test_a_cache_that_cannot_be_written_or_is_off_costs_only_time(folder, searches, monkeypatch):
    folder.write_text("a file is in the way")
    first = scored()
    monkeypatch.chdir(folder.parent)
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder.parent))
    monkeypatch.setenv("PORMAB_CACHE", "off")
    assert scored() == scored() == first
    assert (len(searches), os.listdir()) == (3, ["solves"])


def test_other_code_shares_no_solve(folder, searches, monkeypatch):
    scored()
    files = sorted(folder.iterdir())
    monkeypatch.setattr(store, "_CODE", "as imported, before an edit")
    scored()
    assert (len(searches), sorted(folder.iterdir())) == (2, files)


def test_the_least_recently_used_go_first_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setenv("PORMAB_CACHE_MB", "0.105")
    folder.mkdir()
    (folder / "notes.solve").write_bytes(bytes(200_000))
    for index in range(9):
        store.save(str(index), [np.full(2000, index)])
        os.utime(store._place(str(index))[0], (index, index))
        assert store.load("0")[0][0] == 0
    store.save("large", [np.zeros(4000)])
    assert [key for key in [*"012345678", "large"] if store.load(key)] == [*"045678"]
    assert (folder / "notes.solve").exists()
    monkeypatch.setenv("PORMAB_CACHE_MB", "lots")
    with pytest.raises(pg.PormabError, match="PORMAB_CACHE_MB is 'lots'; give a number"):
        scored()


def test_an_array_of_objects_is_never_unpickled(folder):
    store.save("key", [np.array([print], object)])
    assert store.load("key") is None
