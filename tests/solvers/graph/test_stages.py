import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pormab_gym as pg
from pormab_gym.solvers.graph.belief_graph import new_graph, with_nodes
from pormab_gym.solvers.graph.bundle import one_arm
from pormab_gym.solvers.graph.finite_backups import FiniteBackups, Pruning
from pormab_gym.solvers.policies.action_values import staged_values

from support import DISCOUNTS, arms, joint_kernel, observed_arm, tree_value


def whole_tree(arm, steps):
    """A graph with every belief that so many steps can reach, so that its plans are optimal."""
    graph = new_graph(one_arm(arm))
    for _ in range(steps):
        graph = with_nodes(graph, np.arange(len(graph.node_of)))
    return graph


@given(arms(), DISCOUNTS, st.lists(st.floats(0, 3), min_size=1, max_size=3))
def test_each_stage_has_the_belief_trees_value(arm, discount, prices):
    graph = whole_tree(arm, len(prices) - 1)
    stages = FiniteBackups(graph, np.arange(len(graph.nodes)), discount, Pruning(0.0))
    start = graph.bundle.blocks, graph.beliefs, graph.roots
    for step in reversed(range(len(prices))):
        stages.advance(prices[step] * arm.costs[None, None], by_action=True)
        exact = tree_value(arm, arm.belief, discount, prices[step:])
        assert stages.vectors().best(*start)[0][0] == pytest.approx(exact, abs=1e-9)
        found = stages.vectors_by_action().best_by_action(*start)[0][0]
        for action, matrices in enumerate(joint_kernel(arm)):
            later = prices[step + 1 :]
            future = sum(tree_value(arm, arm.belief @ one, discount, later) for one in matrices)
            exact = arm.belief @ arm.rewards[action] + discount * future
            assert found[action] == pytest.approx(exact, abs=1e-9)


def test_far_stages_differ_from_value_iteration_only_by_a_constant():
    rng = np.random.default_rng(0)
    arm = observed_arm(rng.dirichlet(np.ones(4), (3, 4)), rng.random((3, 4)))
    stages, values = np.array([1, 3, 20, 500]), [np.zeros(4)]
    for _ in range(500):
        net = arm.rewards - 0.1 * arm.costs[:, None]
        values.append((net + 0.99 * arm.transitions @ values[-1]).max(axis=0))
    problem = pg.Problem([arm], 1, 0.99, 500)
    table = staged_values(problem, np.array([[0.1]]), stages, rough=True)
    for left in stages:
        assert np.ptp(table.at(np.eye(4)[:, None], 500 - left).ravel() - values[left]) < 1e-9
