import itertools

import numpy as np
import pytest

import pormab_gym as pg
from pormab_gym.model.kinds import one_kind
from pormab_gym.solvers.policies import tuning
from pormab_gym.solvers.policies.lp_update_plan import NO_WINDOW_NOTE
from pormab_gym.solvers.policies.planning_points import (
    SIMULATED_NOTE,
    planning_basis,
    simulated_basis,
)

from support import feasible_actions, joint_kernel, random_arm, tree_value

SHARES, DISCOUNT, STEPS = [0.6, 0.4], 0.9, 3


def tiny_kinds(seed):
    rng = np.random.default_rng(seed)
    kinds = [[random_arm(rng, 2, 2) for _ in SHARES] for _ in range(2)]
    return kinds, pg.Problem(
        [pg.mixture(arm_kinds, SHARES) for arm_kinds in kinds], 1, DISCOUNT, STEPS
    )


def brute_force(kinds, problem, policy=None):
    """The best value, or a policy's, with a belief for each kind: `masses[arm, kind, state]`."""
    kernels = np.array([[joint_kernel(kind) for kind in arm_kinds] for arm_kinds in kinds])
    rewards, arms = np.array([[kind.rewards for kind in arm_kinds] for arm_kinds in kinds]), [0, 1]

    def worth(masses, joint, step):
        total = (masses * rewards[arms, :, joint]).sum()
        for signals in itertools.product(range(2), repeat=2) if step + 1 < STEPS else ():
            following = np.einsum("nks,nkst->nkt", masses, kernels[arms, :, joint, signals])
            chances = following.sum(axis=(1, 2), keepdims=True)
            total += DISCOUNT * chances.prod() * value(following / chances, step + 1)
        return total

    def value(masses, step):
        if policy is None:
            return max(worth(masses, joint, step) for joint in feasible_actions(problem))
        return sum(p * worth(masses, joint, step) for joint, p in policy(masses, step).items())

    return value(
        np.array([[k.belief for k in arm_kinds] for arm_kinds in kinds]) * np.c_[SHARES], 0
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_bounds_hold_for_the_best_way_of_learning(seed):
    kinds, problem = tiny_kinds(seed)
    optimum, bound = brute_force(kinds, problem), pg.lagrangian_bound(problem, tol=1e-6)
    assert pg.evaluate(problem, "passive", 2).upper_bound == pytest.approx(optimum)
    assert optimum <= pg.lagrangian_bound(problem, "per-step").upper
    price = bound.prices[0]
    allowance = 1 + DISCOUNT + DISCOUNT**2
    dual = sum(tree_value(arm, arm.belief, DISCOUNT, [price] * STEPS) for arm in problem.arms)
    assert bound.upper == pytest.approx(dual + price * allowance, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["thompson", "certainty-equivalent"])
def test_a_guessing_planner_earns_what_brute_force_gives(name, seed):
    kinds, problem = tiny_kinds(seed)
    agent = pg.make_agent(name, problem)
    price = agent._known_kinds.price

    def worth(kind, mass, action, step):
        belief, later = mass / mass.sum(), [price] * (STEPS - step - 1)
        following = (
            tree_value(kind, belief @ k, DISCOUNT, later) for k in joint_kernel(kind)[action]
        )
        return belief @ kind.rewards[action] + DISCOUNT * sum(following)

    def policy(masses, step):
        odds, chosen = masses.sum(axis=2), dict.fromkeys(feasible_actions(problem), 0.0)
        if name != "thompson":
            odds = np.eye(2)[odds.argmax(axis=1)]
        for drawn in itertools.product(range(2), repeat=2):
            values = [
                [worth(kinds[arm][kind], masses[arm, kind], action, step) for action in (0, 1)]
                for arm, kind in enumerate(drawn)
            ]
            best = max(chosen, key=lambda joint: sum(map(np.take, values, joint)))
            chosen[best] += odds[[0, 1], drawn].prod()
        return {joint: chance for joint, chance in chosen.items() if chance}

    result = pg.evaluate(problem, agent, 20_000)
    exact = brute_force(kinds, problem, policy)
    assert result.mean == pytest.approx(exact, abs=4 * result.stderr + 1e-9)
    assert result.stderr < 1e-3 * exact


@pytest.mark.parametrize("name", ["thompson", "certainty-equivalent"])
def test_with_nothing_to_guess_they_are_the_lagrangian_knapsack(name):
    problem = pg.make_problem(horizon=20)
    ours, theirs = (pg.evaluate(problem, agent, 5) for agent in (name, "lagrangian-knapsack"))
    assert ours.returns.tolist() == theirs.returns.tolist()


@pytest.mark.slow
def test_the_simulation_finds_what_an_action_teaches():
    problem = pg.make_problem("PORMAB-UnknownPatients-v0", arms=100, horizon=40, instance_seed=1)
    assert len(planning_basis(problem).simulated_prices) == 40
    names = "lp-update", "tree-search", "myopic", "thompson", "certainty-equivalent"
    results = [pg.evaluate(problem, name, 10) for name in names]
    assert results[0].agent_notes == (SIMULATED_NOTE, NO_WINDOW_NOTE)
    assert results[1].agent_notes == (SIMULATED_NOTE,)
    assert results[2].agent_notes == ()
    passive, upper = (
        pg.passive_value(problem),
        pg.lagrangian_bound(problem, "per-step", max_points=1500).upper,
    )
    scores = [100 * (result.mean - passive) / (upper - passive) for result in results]
    assert min(scores[:2]) > max(94, 5 + max(scores[2:]))
    assert len(planning_basis(pg.make_problem()).simulated_prices) == 0


@pytest.mark.parametrize("noise", [0, 0.1, 0.2])
def test_a_guess_under_which_nothing_helps_still_spends_the_budget(noise):
    problem = pg.make_problem("PORMAB-UnknownPatients-v0", horizon=30, noise=noise)
    agent, beliefs = pg.make_agent("certainty-equivalent", problem), problem.arms[0].belief
    agent.reset(200, np.random.default_rng(0))
    nothing = np.zeros((200, 10), int)
    actions = agent.act(pg.View(np.tile(beliefs, (200, 10, 1)), nothing, nothing, 0))
    assert set(actions.sum(axis=1)) == {3}
    assert actions.any(axis=0).all()


def test_the_simulation_has_every_group_of_arms_in_whatever_order(monkeypatch):
    sizes = {"SIMULATED_ARMS": (100, 100), "SIMULATION_ROUNDS": (2, 2), "MAX_SIMULATED_POINTS": 50}
    for name, value in sizes.items():
        monkeypatch.setattr(tuning, name, value)
    patient = pg.make_problem("PORMAB-UnknownPatients-v0").arms[0]
    slight, wide = patient.replace(rewards=patient.rewards / 10), pg.make_problem(states=14).arms[0]
    orders = [patient] * 100 + [slight] * 100, [patient, slight] * 100
    problems = [pg.Problem([wide, *arms], 60, 0.99, 20) for arms in orders]
    first, second = (simulated_basis(p, planning_basis(p)._replace(price=0.2)) for p in problems)
    assert first.simulated_prices == pytest.approx(second.simulated_prices)


def test_the_price_is_that_of_arms_whose_kinds_are_known():
    problem = pg.make_problem("PORMAB-UnknownPatients-v0", horizon=20)
    kinds = [one_kind(problem.arms[0], np.arange(first, first + 3)) for first in (0, 3, 6)]
    bound = pg.lagrangian_bound(problem.replace(arms=[*kinds * 3, kinds[2]]))
    price = pg.make_agent("thompson", problem)._known_kinds.price
    assert price == pytest.approx(bound.prices[0], rel=0.05)
