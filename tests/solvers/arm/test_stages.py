import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pormab_gym.solvers.arm.graph import new_graph, with_nodes
from pormab_gym.solvers.arm.stages import sets_by_stage

from support import DISCOUNTS, arms, joint_kernel, observed_arm, tree_value


def whole_tree(arm, steps):
    """A graph with every belief that so many steps can reach, so that its plans are optimal."""
    graph = new_graph(arm, arm.belief[None])[0]
    for _ in range(steps):
        graph = with_nodes(arm, graph, graph.beliefs)[0]
    return graph


@given(arms(), DISCOUNTS, st.lists(st.floats(0, 3), min_size=1, max_size=3), st.booleans())
def test_each_stage_has_the_belief_trees_value(arm, discount, prices, lean):
    graph, stages = whole_tree(arm, len(prices) - 1), np.arange(1, len(prices) + 1)
    arguments = arm, graph, np.array(prices), discount, stages, 0.0
    best, by_action = sets_by_stage(*arguments, False, lean), sets_by_stage(*arguments)
    for left, (vectors,), sets in zip(stages, best, by_action, strict=True):
        exact = tree_value(arm, arm.belief, discount, prices[-left:])
        assert (vectors @ arm.belief).max() == pytest.approx(exact, abs=1e-9)
        for action, matrices in enumerate(joint_kernel(arm)):
            later = prices[len(prices) - left + 1 :]
            future = sum(tree_value(arm, arm.belief @ one, discount, later) for one in matrices)
            exact = arm.belief @ arm.rewards[action] + discount * future
            assert (sets[action] @ arm.belief).max() == pytest.approx(exact, abs=1e-9)


def test_far_stages_differ_from_value_iteration_only_by_a_constant():
    rng = np.random.default_rng(0)
    arm = observed_arm(rng.dirichlet(np.ones(4), (3, 4)), rng.random((3, 4)))
    stages, values = np.array([1, 3, 20, 500]), [np.zeros(4)]
    for _ in range(500):
        net = arm.rewards - 0.1 * arm.costs[:, None]
        values.append((net + 0.99 * arm.transitions @ values[-1]).max(axis=0))
    found = sets_by_stage(arm, whole_tree(arm, 0), np.full(500, 0.1), 0.99, stages, 0.0, False)
    for left, (vectors,) in zip(stages, found, strict=True):
        assert np.ptp(vectors.max(axis=0) - values[left]) < 1e-9
