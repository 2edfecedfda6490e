"""Wherever Ctrl-C lands in a step, the env then asks for a reset."""

import itertools
import sys
import traceback

import gymnasium as gym
import pytest
from gymnasium.utils.env_checker import data_equivalence

import pormab_gym as pg
from pormab_agents.rl import PormabVecEnv
from pormab_gym.model import simulator

PROBLEM = pg.make_problem(arms=2, budget=2, horizon=2)


def single(**arguments):
    return gym.make("PORMAB-v0", problem=PROBLEM, **arguments).unwrapped


def vector(**arguments):
    return gym.make_vec("PORMAB-v0", 2, problem=PROBLEM, **arguments)


# Each name has a function that makes the env, an action, and an action that is refused.
ENVS = {
    "single": (lambda: single(arm_rewards=True, render_mode="ansi"), [1, 1], [1, 7]),
    "beliefs": (lambda: pg.BeliefObservation(single()), [1, 1], [1]),
    "hidden state": (lambda: pg.HiddenState(single(on_overspend="raise")), [1, 1], [2, 2]),
    "scores": (lambda: pg.ScoreActions(single()), [1, 0, 1, 0], "text"),
    "discrete": (lambda: pg.DiscreteActions(single()), 1, 99),
    "one arm": (lambda: pg.OneArmAtATime(single()), 1, 7),
    "vector": (vector, [[1, 1]] * 2, [[1, 1], [1, 7]]),
    "same step": (lambda: vector(autoreset_mode="SameStep"), [[1, 1]] * 2, [1, 1]),
    "sb3": (lambda: PormabVecEnv(PROBLEM, 2), [[1, 1]] * 2, [[1, 1], [1, 7]]),
    "sb3 turns": (lambda: PormabVecEnv(PROBLEM, 2, action="turns"), [1, 1], [[1], [1, 1]]),
}


def restart(env, action, steps):
    if isinstance(env, PormabVecEnv):
        env.seed(0)
        env.reset()
    else:
        env.reset(seed=0)
    return [env.step(action)[:3] for _ in range(steps)]


def interrupted(env, action, place):
    """Step, with Ctrl-C as the `place`th of the package's functions returns. Say if one did."""
    outermost = getattr(type(env), "step_wait", type(env).step).__code__
    returns = itertools.count()

    def profile(frame, event, _):
        ours = frame.f_globals.get("__name__", "").startswith("pormab_")
        inner = any(caller.f_code is outermost for caller, _ in traceback.walk_stack(frame.f_back))
        if event == "return" and ours and inner and next(returns) == place:
            raise KeyboardInterrupt

    sys.setprofile(profile)
    try:
        env.step(action)
    except KeyboardInterrupt:
        return True
    finally:
        sys.setprofile(None)
    return False


@pytest.mark.parametrize("steps_before", [0, 1])
@pytest.mark.parametrize("name", ENVS)
def test_an_interrupted_step_needs_a_reset_and_then_leaves_no_trace(name, steps_before):
    make, action, _ = ENVS[name]
    env = make()
    expected = restart(env, action, 2)
    for place in itertools.count():
        restart(env, action, steps_before)
        if not interrupted(env, action, place):
            break
        for _ in range(2):
            with pytest.raises(gym.error.ResetNeeded, match="interrupted"):
                env.step(action)
        assert data_equivalence(restart(env, action, 2), expected, exact=True)
    assert place > 3


@pytest.mark.parametrize("name", ["single", "vector", "sb3"])
def test_an_error_after_the_arms_have_moved_needs_a_reset(name, monkeypatch):
    def times_out(self):
        raise TimeoutError

    make, action, _ = ENVS[name]
    restart(env := make(), action, 0)
    with monkeypatch.context() as patch:
        patch.setattr(simulator.Simulator, "_count_step", times_out)
        with pytest.raises(TimeoutError):
            env.step(action)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(action)


@pytest.mark.parametrize("name", ENVS)
def test_a_refused_action_needs_no_reset(name):
    make, action, refused = ENVS[name]
    expected = restart(env := make(), action, 2)
    restart(env, action, 1)
    with pytest.raises(ValueError):  # noqa: PT011
        env.step(refused)
    assert data_equivalence(env.step(action)[:3], expected[1], exact=True)
