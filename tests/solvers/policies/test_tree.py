import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pormab_gym as pg
from pormab_gym.solvers.policies.action_values import passive_tail_values
from pormab_gym.solvers.policies.lp_update_plan import planned_values
from pormab_gym.solvers.policies.tree import Leaves, search

from support import joint_kernel, padded, problems, random_arm, tree_value


def starts(problem):
    beliefs = np.zeros((1, *problem.belief_shape))
    for row, arm in zip(beliefs[0], problem.arms, strict=True):
        row[: arm.n_states] = arm.belief
    return beliefs


def exact(arm, discount, prices):
    """`[action]`, with later spending at `prices`."""
    return [
        arm.belief @ rewards
        + discount * sum(tree_value(arm, arm.belief @ k, discount, prices) for k in kernels)
        for rewards, kernels in zip(arm.rewards, joint_kernel(arm), strict=True)
    ]


@given(problems(), st.lists(st.floats(0, 1), min_size=1, max_size=3), st.integers(1, 60))
def test_full_effort_gives_the_whole_tree_and_less_a_real_policy(problem, prices, effort):
    table, beliefs = (
        passive_tail_values(problem, [0]),
        starts(problem),
    )  # right only in the last step
    leaves = Leaves(table, np.zeros(len(prices), np.int64), np.array(prices))
    whole, part = table.at(beliefs), table.at(beliefs)
    search(problem, leaves, beliefs, whole, 10_000, np.inf)
    search(problem, leaves, beliefs, part, effort, 0.1)
    for index, arm in enumerate(problem.arms):
        wanted, entries = (
            np.array(exact(arm, problem.discount, prices)),
            np.s_[0, index, : arm.n_actions],
        )
        # A signal of tiny chance gets no effort, and can lose only that share.
        assert whole[entries] == pytest.approx(wanted, abs=0.02)
        assert arm.rewards.min() < 0 or np.all(part[entries] <= wanted + 1e-9)
        assert np.all(whole[0, index, arm.n_actions :] == -np.inf)


def test_it_agrees_with_brute_force_on_sparse_and_scaled_arms_with_final_rewards():
    rng = np.random.default_rng(0)
    small = random_arm(rng, signal_from="next")
    large, entries = padded(small, 40, rng)
    finals = np.zeros(40)
    finals[entries] = rng.random(3)
    small, large = small.replace(final_rewards=finals[entries]), large.replace(final_rewards=finals)
    money = {field: 3 * getattr(large, field) for field in ("rewards", "final_rewards", "costs")}
    problem = pg.Problem([large, large.replace(**money)], 3, 0.9, 4)
    planned, beliefs = planned_values(problem), starts(problem)
    for step in range(4):
        leaves, values = Leaves.after(planned, step), planned.table.at(beliefs, step)
        search(problem, leaves, beliefs, values, 10_000, np.inf)
        wanted = np.outer([1, 3], exact(small, 0.9, leaves.prices))
        assert len(leaves.prices) == 3 - step
        assert values[0] == pytest.approx(wanted, abs=0.01)
