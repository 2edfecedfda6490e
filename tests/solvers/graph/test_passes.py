import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize
from scipy.special import softmax

from pormab_gym.solvers.graph import upper_bound as upper
from pormab_gym.solvers.graph.alpha_vectors import Plans
from pormab_gym.solvers.graph.belief_graph import new_graph, with_nodes
from pormab_gym.solvers.graph.bundle import one_arm
from pormab_gym.solvers.graph.growth import cover
from pormab_gym.solvers.graph.interpolation import MOST_SCANS, relink

from support import joint_kernel, random_arm

SEEDS = st.integers(0, 2**32)


def whole(graph, targets):
    return graph.bundle.blocks.rows(graph.beliefs.take(targets))


@given(SEEDS, st.integers(1, 9), st.sampled_from(["current", "next"]))
def test_the_corners_alone_give_the_fast_informed_bound(seed, actions, timing):
    arm = random_arm(np.random.default_rng(seed), 4, actions, 3, signal_from=timing)
    informed = np.zeros((actions, 4))
    for _ in range(5):
        later = np.einsum("aost,bt->aosb", joint_kernel(arm), informed).max(axis=3).sum(axis=1)
        informed = arm.rewards - 0.2 * arm.costs[:, None] + 0.9 * later
    values = upper.backward_induction(new_graph(one_arm(arm)).mdp, np.full(5, 0.2), 0.9, 0.0)[0]
    assert pytest.approx(informed) == values[0, :4, :actions].T


@given(SEEDS, st.integers(2, 9), st.sampled_from([0.01, 0.3, 5, -0.01, -0.3]))
def test_the_softened_values_slope_is_the_spend(seed, actions, softness):
    rng = np.random.default_rng(seed)
    graph, prices = cover(new_graph(one_arm(random_arm(rng, 3, actions))), 10), rng.random(4) / 2

    def solved(prices):
        values, first = upper.backward_induction(graph.mdp, prices, 0.9, softness)
        return graph.start @ first, values

    spend = upper.follow(
        graph.mdp, graph.start, solved(prices)[1], 0.9, softness, np.full(4, -1)
    ).spend
    slopes = [(solved(prices - h)[0] - solved(prices + h)[0]) / 2e-7 for h in 1e-7 * np.eye(4)]
    assert spend == pytest.approx(slopes, abs=1e-4)


@given(SEEDS, st.integers(1, 7))
def test_the_softened_policy_is_the_nearest_distribution_to_the_scores(seed, actions):
    scores = np.random.default_rng(seed).normal(size=actions)
    nearest = minimize(
        lambda policy: np.square(policy - scores / 1.5).sum(),
        np.full(actions, 1 / actions),
        bounds=[(0, 1)] * actions,
        constraints={"type": "eq", "fun": lambda policy: policy.sum() - 1},
        tol=1e-12,
    )
    assert upper.policy_of(scores[None], 1.5)[0] == pytest.approx(nearest.x, abs=1e-5)
    assert upper.policy_of(scores[None], -1.5)[0] == pytest.approx(softmax(scores / 1.5))


@given(SEEDS, st.integers(2, 5), st.sampled_from([0.05, 1]))
def test_links_are_exact_mixtures_and_as_low_as_a_linear_programmes(seed, states, peak):
    rng = np.random.default_rng(seed)
    moves = rng.dirichlet(np.full(states, peak), (2, states))  # with chances down to 1e-100
    graph = new_graph(one_arm(random_arm(rng, states, 2, transitions=moves)))
    graph = with_nodes(graph, rng.permutation(len(graph.node_of))[:10])
    nodes, targets = whole(graph, graph.nodes), np.flatnonzero(graph.node_of < 0)
    heights, mdp = np.square(nodes).sum(axis=1), graph.mdp
    relink(graph, heights[:, None], targets, np.full(len(targets), MOST_SCANS))
    for target, belief in zip(targets[:8], whole(graph, targets), strict=False):
        own = slice(mdp.starts[target], mdp.starts[target] + mdp.degrees[target])
        assert mdp.weights[own].min() > 0
        assert np.abs(mdp.weights[own] @ nodes[mdp.links[own]] - belief).sum() <= 1.1e-14 * states
        if peak == 1:  # otherwise the peer's tolerance lets in nodes that do not fit
            best = linprog(heights, A_eq=nodes.T, b_eq=belief).fun
            assert mdp.weights[own] @ heights[mdp.links[own]] == pytest.approx(best, abs=1e-5)


@given(SEEDS, st.integers(1, 40), st.integers(1, 20))
def test_the_best_vector_is_the_first_of_the_greatest_products(seed, count, states):
    rng = np.random.default_rng(seed)
    blocks = one_arm(random_arm(rng, states), whole=True).blocks
    vectors = rng.integers(-3, 0, (count, states)).astype(float)  # many ties
    rows = np.maximum(rng.integers(0, 3, (5, states)), np.eye(states)[0]).astype(float)
    plans = Plans(np.array([0, count]), vectors, vectors[:0], *np.zeros((2, count), int))
    values, chosen, _ = plans.best(blocks, blocks.beliefs(rows), np.arange(5))
    assert np.array_equal(values, (rows @ vectors.T).max(axis=1))
    assert np.array_equal(chosen, (rows @ vectors.T).argmax(axis=1))
