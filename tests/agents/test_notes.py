"""Where a planner or the bound leaves its usual method, the result says so."""

import json

import pytest
from typer.testing import CliRunner

import pormab_gym as pg
from pormab_gym.cli import bound
from pormab_gym.cli.main import app
from pormab_gym.evaluation import result as result_module
from pormab_gym.solvers.dual.certificate import ONE_PRICE
from pormab_gym.solvers.policies import tuning
from pormab_gym.solvers.policies.planning_points import MANY_TYPES_NOTE

from support import PLANNERS, tiny


@pytest.mark.filterwarnings("ignore:whittle may act poorly")
def test_usually_there_is_no_note():
    problem = tiny("three-arms")
    for name in PLANNERS:
        result = pg.evaluate(problem, name, 2)
        assert result.notes == (), name
        assert "\n" not in repr(result)


def test_a_result_has_the_notes_of_the_bound_and_then_of_the_agent(monkeypatch):
    problem = tiny("three-arms")
    scale = result_module.score_scale(problem)._replace(method=ONE_PRICE)
    monkeypatch.setattr(result_module, "score_scale", lambda _: scale)
    agent = pg.make_agent("passive", problem)
    agent.notes = ["It rests."]
    result = pg.evaluate(problem, agent, 2)
    assert result.notes == (*scale.notes, "It rests.")
    assert repr(result).splitlines()[1:] == [f"  Note: {scale.notes[0]}", "  Note: It rests."]


@pytest.mark.parametrize(("notes", "wanted"), [("One.", ("One.",)), ([{}], ()), (None, ())])
def test_only_sentences_count_as_notes(notes, wanted):
    problem = tiny("three-arms")
    agent = pg.make_agent("passive", problem)
    agent.notes = notes
    assert pg.evaluate(problem, agent, 2).notes == wanted


def test_lp_update_says_when_it_cuts_its_window(monkeypatch):
    monkeypatch.setattr(tuning, "MAX_LATER_SPEND_ENTRIES", 0)
    (note,) = pg.make_agent("lp-update", pg.make_problem(arms=4, horizon=7)).notes
    assert "window from 6 steps to 0" in note


@pytest.mark.parametrize("name", ["lagrangian", "lagrangian-knapsack", "whittle", "thompson"])
def test_planners_say_when_many_types_make_their_tables_coarser(name, monkeypatch):
    monkeypatch.setattr(tuning, "MANY_TYPES", 0)
    assert pg.make_agent(name, pg.make_problem(arms=3, horizon=7)).notes == (MANY_TYPES_NOTE,)


@pytest.mark.slow
def test_a_leaderboard_keeps_the_notes_of_an_agent(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "noted_agent.py").write_text(
        "import pormab_gym as pg\n"
        "def make(problem):\n"
        "    agent = pg.make_agent('passive', problem)\n"
        "    agent.notes = ('It rests.',)\n"
        "    return agent\n"
    )
    board = pg.leaderboard([tiny("three-arms")], ["noted_agent:make"], episodes=2)
    assert "noted_agent:make: It rests." in str(board)


def test_the_bound_command_prints_the_notes(monkeypatch):
    usual = pg.lagrangian_bound(tiny("three-arms"))
    noted = pg.Bound(usual.lower, usual.upper, usual.prices, True, ("It is looser.",))
    monkeypatch.setattr(bound, "lagrangian_bound", lambda *_, **__: noted)
    assert "It is looser." in CliRunner().invoke(app, ["bound"]).stdout
    printed = json.loads(CliRunner().invoke(app, ["bound", "--json"]).stdout)
    assert printed["notes"] == ["It is looser."]
