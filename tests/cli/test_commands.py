"""The commands, other than `report` and those for logs."""

import json
from pathlib import Path

import pytest

import pormab_gym as pg
from pormab_gym.cli import leaderboard as leaderboard_command
from pormab_gym.runs.entrants import entrants_of
from pormab_gym.scenarios.families import FAMILIES

from support import TINY, TINY_VALUES

SHORT_LEADERBOARD = ["leaderboard", "PORMAB-v0,arms=1,horizon=2", "--agents", "passive"]
ENDLESS = "PORMAB-v0,horizon=1000000000"


def slow_case(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def test_list_shows_every_family_suite_and_agent(pormab):
    _, out, _ = pormab("list")
    assert all(word in out for word in [*FAMILIES, "quick", "standard", "lp-update"])


@pytest.mark.parametrize("env_id", FAMILIES)
def test_an_exported_scenario_is_the_same_problem(pormab, env_id):
    assert pormab("export", f"{env_id},arms=25,noise=0.2", "--out", "p.json")[0] == 0
    assert pg.load_problem("p.json") == pg.make_problem(env_id, arms=25, noise=0.2)


@pytest.mark.parametrize("name", ["mine.json", "mine", "a,b=1.json"])
def test_a_file_takes_options_as_an_id_does(pormab, name):
    problem = pg.make_problem(arms=2).replace(name=None)
    problem.save(name)
    assert pormab("export", f"{name},horizon=7, budget=5", "--out", "p.json")[0] == 0
    changed = problem.replace(budget=5, horizon=7, name=f"{name},budget=5,horizon=7")
    assert pg.load_problem("p.json") == changed
    assert "did you mean 'discount'" in pormab("export", f"{name},gamma=0.5")[2]
    assert f"{name},budget=-1: budget must be" in pormab("export", f"{name},budget=-1")[2]
    assert "'5' must be an option with a value" in pormab("export", f"{name},budget=1,5")[2]
    assert "none.json: cannot be read" in pormab("export", "none.json,budget=5")[2]


def test_export_does_not_overwrite_an_edited_file(pormab):
    Path("p.json").write_text("mine")
    assert "--force" in pormab("export", "PORMAB-v0", "--out", "p.json")[2]
    assert Path("p.json").read_text() == "mine"


@pytest.mark.parametrize(
    ("prices", "key"), [("one", "one_price_bound"), ("per-step", "per_step_price_bound")]
)
def test_bound(pormab, prices, key):
    command = ("bound", TINY / "three-arms.json", "--prices", prices)
    document = json.loads(pormab(*command, "--json", "--plot", "b.png")[1])
    assert document["lower"] - 1e-6 <= TINY_VALUES["three-arms"][key] <= document["upper"] + 1e-6
    assert Path("b.png").read_bytes().startswith(b"\x89PNG")
    printed = float(pormab(*command)[1].splitlines()[1].split()[-1])
    assert document["upper"] <= printed <= document["upper"] + 1e-6


def test_what_the_budget_is_worth(pormab):
    command = "bound", TINY / "three-arms.json", "--budgets", "2,0,1", "--prices", "per-step"
    document = json.loads(pormab(*command, "--json", "--plot", "w.png")[1])
    rows = document["budgets"]
    problem = pg.load_problem(TINY / "three-arms.json")
    assert [row["budget"] for row in rows] == [0, 1, 2]
    assert rows[2]["upper"] == pytest.approx(
        TINY_VALUES["three-arms"]["per_step_price_bound"], 1e-3
    )
    for row in rows:
        best = pg.optimal_value(problem.replace(budget=row["budget"]))
        assert row["value"] == pytest.approx(best, rel=0.01)
        assert best <= row["upper"]
    assert Path("w.png").read_bytes().startswith(b"\x89PNG")
    assert "Doing nothing is worth" in pormab(*command)[1]


@pytest.mark.slow
def test_a_changing_budget_goes_through_result_files(pormab):
    pg.make_problem(arms=2, budget=[2, 0, 1], horizon=3).replace(name="plan").save("p.json")
    pormab("leaderboard", "p.json", "--agents", "myopic", "--out", "r.json")
    assert json.loads(Path("r.json").read_bytes())["version"] == 2
    for file in ("r.json", TINY.with_name("results-v2.json")):
        assert "plan: 2 arms, budget 0 to 2" in pormab("report", file)[1]


def test_the_default_leaderboard_has_the_papers_methods(pormab, monkeypatch):
    labels = []

    def record_agents(scenarios, agents, *arguments):
        assert scenarios == "quick"
        labels.extend(entrant.label for entrant in entrants_of(agents))
        return []

    monkeypatch.setattr(leaderboard_command, "run_leaderboard", record_agents)
    status, _, _ = pormab("leaderboard")
    assert status == 0
    assert {"lagrangian", "lagrangian-knapsack", "whittle", "rollout", "lp-update"} <= set(labels)


def test_indices(pormab):
    document = json.loads(
        pormab("indices", "PORMAB-NonIndexable-v0", "--json", "--plot", "i.svg")[1]
    )
    assert (document["indexable"], document["witness"]["belief"]) == (False, [0, 1, 0])
    assert document["indices"][1] == [pytest.approx(-0.277, abs=1e-3)]
    assert "<svg" in Path("i.svg").read_text()
    assert "not a proof" in pormab("indices", "PORMAB-NonIndexable-v0", "--discount", 0.8)[1]
    assert "-inf" in json.loads(pormab("indices", "PORMAB-Bridges-v0", "--json")[1])["indices"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["indices", "--belief", "0.5,0.4,0"], "--belief 0.5,0.4,0: beliefs sums to 0.9"),
        (["indices", "--arm", 10], "--arm must be a whole number from 0 to 9"),
        (["bound", "--plot", "b.txt"], "b.txt: unknown file ending"),
        (["bound", "--prices", "perstep"], "did you mean 'per-step'"),
        (["bound", "--budgets", "1;2"], "write numbers as in 1,2,4,8"),
        (["bound", "--budgets", "1,-2"], "each of --budgets must be a finite number of at least 0"),
        (["bound", "--budgets", "1", "--infinite"], "leave out --infinite"),
        (["bound", "quick"], "is a suite"),
        (["train", "ppo,batch_size=1", "--out", "m"], "batch_size must be a whole number of at"),
        (["train", "myopic", "--out", "m"], "does not learn"),
        (["leaderboard", ENDLESS, "--agents", "myopic"], "1,000,000 for playing episodes"),
        (["train", "ppo", ENDLESS, "--out", "m"], "1,000,000 for playing episodes"),
        (["bound", ENDLESS, "--prices", "per-step"], "only the first 629 count"),
    ],
)
def test_bad_input(pormab, arguments, message):
    status, _, errors = pormab(*arguments)
    assert status == 2
    assert message in errors


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    ("arguments", "ignored_input"),
    [
        (["bound", "PORMAB-Cycling-v0", "--infinite", "--horizon", 5], "--horizon"),
        (["bound", "PORMAB-Cycling-v0,arms=2,arms=3"], "arms=2"),
        (["indices", "PORMAB-Cycling-v0", "--price", 1], "--price"),
        slow_case([*SHORT_LEADERBOARD, "--out", "a.md", "--out", "b.md"], "--out a.md"),
        slow_case([*SHORT_LEADERBOARD, "--training-seeds", 5], "--training-seeds"),
        slow_case([*SHORT_LEADERBOARD, "PORMAB-Outreach-v0,arms=1,horizon=2"], "horizon=2'"),
    ],
)
def test_input_that_changes_nothing_gets_a_warning(pormab, arguments, ignored_input):
    status, _, errors = pormab(*arguments)
    assert status == 0
    assert "Warning: " in errors
    assert f"{ignored_input} has no effect" in errors


@pytest.mark.slow
def test_train_leaves_a_checkpoint_and_a_curve_that_the_leaderboard_takes(pormab):
    small = "PORMAB-v0,arms=2,horizon=10"
    assert pormab("train", "a2c,rounds=2", small, "--steps", 2560, "--out", "model")[0] == 0
    assert sorted(path.suffix for path in Path("model").iterdir()) == [".json", ".npz", ".png"]
    status, out, _ = pormab(
        "leaderboard", small, "--agents", "a2c,checkpoint=model,a2c,steps=1280,rounds=1"
    )
    assert status == 0
    assert "a2c,checkpoint=model: 2,560 steps, 1 training seed." in out
    assert "a2c,rounds=1,steps=1280: 1,280 steps, 3 training seeds." in out
