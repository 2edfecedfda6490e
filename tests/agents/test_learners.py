import functools
import json
import shutil

import numpy as np
import pytest
import torch

import pormab_gym as pg
from pormab_agents.rl import learner
from pormab_gym.model.simulator import Simulator
from pormab_gym.solvers.pomdp.solver import Solver

from support import ROOT, observed_arm

# Each step, two arms each show a coin. Acting pays 1 on heads and costs 1 on tails.
COIN = observed_arm(np.full((2, 2, 2), 0.5), [[0, 0], [-1, 1]], belief=[1, 0])
COINS = pg.Problem([COIN] * 2, budget=1, discount=0.5, horizon=8)
QUICK = {
    "ppo": {"steps": 12_000, "n_envs": 32, "n_steps": 16, "batch_size": 256},
    "a2c": {"steps": 30_000, "n_envs": 32, "learning_rate": 0.003},
    "recurrent-ppo": {
        "steps": 16_000,
        "n_envs": 32,
        "n_steps": 16,
        "batch_size": 256,
        "learning_rate": 0.005,
    },
    "maskable-ppo": {"steps": 6000, "n_envs": 16, "n_steps": 32, "batch_size": 256},
    "lagrangian-dqn": {"steps": 20_000, "n_envs": 32, "batch_size": 64},
    "shared-ppo": {"steps": 20_000, "rollout": 512, "batch_size": 128},
}
SAMPLE = ROOT / "tests" / "data" / "checkpoint-v1"


def returns(agent, problem=COINS):
    return pg.evaluate(problem, agent, 30).raw_returns.tolist()


def weights(agent):
    return torch.cat([tensor.ravel() for tensor in agent.model.policy.parameters()])


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK)
def test_each_learner_solves_a_trivial_problem(name):
    agent = pg.make_agent(name, COINS, rounds=2, **QUICK[name])
    assert pg.evaluate(COINS, agent, 100).score > 90
    assert agent.training.curve[-1][0] == agent.training.steps
    assert 0.9 * QUICK[name]["steps"] <= agent.training.steps <= QUICK[name]["steps"]


@pytest.mark.parametrize(
    "name",
    [
        name if name == "shared-ppo" else pytest.param(name, marks=pytest.mark.slow)
        for name in QUICK
    ],
)
def test_interrupted_training_resumes_to_the_same_weights(name, tmp_path):
    def interrupt(share):
        raise KeyboardInterrupt

    options = QUICK[name] | {"steps": 2100, "rounds": 2, "seed": 4}
    whole = pg.make_agent(name, COINS, **options)
    with pytest.raises(KeyboardInterrupt):
        pg.make_agent(name, COINS, out=tmp_path, progress=interrupt, **options)
    resumed = pg.make_agent(name, COINS, out=tmp_path, **options)
    loaded = pg.make_agent(name, COINS, checkpoint=tmp_path)
    assert torch.equal(weights(resumed), weights(whole))
    assert returns(loaded) == returns(whole)
    assert loaded.training.curve == whole.training.curve
    assert not torch.equal(
        weights(whole), weights(pg.make_agent(name, COINS, **options | {"seed": 5}))
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", QUICK)
def test_training_that_diverges_says_what_to_change(name, tmp_path):
    options = QUICK[name] | {"steps": 2100, "rounds": 1, "learning_rate": 1e30}
    with pytest.raises(pg.PormabError, match=f"{name} diverged .* learning_rate below 1e"):
        pg.make_agent(name, COINS, out=tmp_path, **options)
    assert not (tmp_path / "config.json").exists()


@pytest.mark.slow
def test_ppo_survives_a_ratio_of_probabilities_that_overflows():
    problem = pg.make_problem(arms=300, horizon=5)
    options = {"n_envs": 8, "n_steps": 8, "batch_size": 16}
    assert weights(pg.make_agent("ppo", problem, steps=640, rounds=1, **options)).isfinite().all()


def test_checkpoint_version_1_opens_whole():
    agent = pg.make_agent("ppo", COINS, checkpoint=SAMPLE)
    assert pg.evaluate(COINS, agent, 100).score > 90
    config = json.loads((SAMPLE / "config.json").read_text())
    assert (agent.training.steps, agent.training.seed) == (config["steps_done"], config["seed"])


@pytest.mark.parametrize(
    ("name", "problem", "options", "message"),
    [
        ("a2c", COINS, {}, "holds the agent 'ppo', not 'a2c'"),
        ("ppo", COINS.replace(arms=[COIN] * 3), {"transfer": True}, "trained with arms 2.*has 3"),
        ("ppo", COINS.replace(budget=2), {}, "another problem.*transfer=True"),
    ],
)
def test_a_checkpoint_is_refused_where_it_does_not_fit(name, problem, options, message):
    with pytest.raises(pg.PormabError, match=message):
        pg.make_agent(name, problem, checkpoint=SAMPLE, **options)


@pytest.mark.parametrize(
    ("options", "idle"),
    [
        ({"checkpoint": SAMPLE, "seed": 99}, "seed=99"),
        ({"steps": 1, "rounds": 1, "n_envs": 2, "batch_size": 8, "transfer": True}, "transfer"),
        (
            {"steps": 1, "rounds": 1, "n_envs": 2, "batch_size": 8, "action": "levels", "noise": 1},
            "noise",
        ),
    ],
)
def test_an_option_that_changes_nothing_gets_a_warning(options, idle):
    with pytest.warns(UserWarning, match=f"{idle} has no effect"):
        pg.make_agent("ppo", COINS, **options)


def test_a_folder_with_other_settings_or_damaged_weights_is_refused(tmp_path):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    with pytest.raises(pg.PormabError, match="was begun with steps="):
        pg.make_agent("ppo", COINS, out=tmp_path, steps=5)
    next(tmp_path.glob("*.npz")).write_bytes(b"\x80\x04K\x01.")
    with pytest.raises(pg.PormabError, match=r"weights-\w+\.npz: cannot be read"):
        pg.make_agent("ppo", COINS, checkpoint=tmp_path)


@pytest.mark.slow
def test_lagrangian_dqn_runs_on_more_arms_without_any_solver(tmp_path, monkeypatch):
    monkeypatch.delattr(Solver, "__init__")
    # The learning curve's control variate does need one.
    monkeypatch.setattr(learner, "evaluate", functools.partial(pg.evaluate, reduce_variance=False))
    unsolved = COINS.replace(horizon=9)  # other tests' solves are still kept for COINS
    pg.make_agent("lagrangian-dqn", unsolved, out=tmp_path, rounds=2, **QUICK["lagrangian-dqn"])
    crowd = unsolved.replace(arms=[COIN] * 300, budget=100)
    agent = pg.make_agent("lagrangian-dqn", crowd, checkpoint=tmp_path)
    monkeypatch.undo()
    assert pg.evaluate(crowd, agent, 5).score > 97


@pytest.fixture
def _two_torch_threads():
    """Left in place, a second thread would spin through every later test that uses PyTorch."""
    threads_before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(threads_before)


@pytest.mark.usefixtures("_two_torch_threads")
def test_training_meets_no_evaluation_episode_and_leaves_global_state_alone(monkeypatch):
    keys, reset = set(), Simulator.reset

    def recording(self, new):
        keys.update(new.tolist())
        reset(self, new)

    monkeypatch.setattr(Simulator, "reset", recording)
    state = torch.random.get_rng_state()
    agent = pg.make_agent("a2c", COINS, steps=5000, rounds=2, seed=0)
    assert torch.equal(state, torch.random.get_rng_state())
    assert torch.get_num_threads() == 2
    trained, keys = keys, set()
    pg.evaluate(COINS, agent, 300, seed=0)
    assert len(trained) > 300
    assert not trained & keys
