import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize
from scipy.special import softmax

from pormab_gym.solvers.graph import smoothing
from pormab_gym.solvers.graph.alpha_vectors import AlphaVectors
from pormab_gym.solvers.graph.belief_graph import new_graph, with_nodes
from pormab_gym.solvers.graph.bundle import bundle_of, one_arm
from pormab_gym.solvers.graph.growth import cover
from pormab_gym.solvers.graph.interpolation import MAX_SCANS, reinterpolate
from pormab_gym.solvers.graph.occupancy import finite_occupancy
from pormab_gym.solvers.graph.upper_bound import backward_induction

from support import joint_kernel, random_arm

SEEDS = st.integers(0, 2**32)


def whole(graph, targets):
    return graph.bundle.blocks.to_dense(graph.beliefs.take(targets))


@given(SEEDS, st.integers(1, 9), st.sampled_from(["current", "next"]))
def test_the_corners_alone_give_the_fast_informed_bound(seed, actions, timing):
    arm = random_arm(np.random.default_rng(seed), 4, actions, 3, signal_from=timing)
    informed = np.zeros((actions, 4))
    for _ in range(5):
        later = np.einsum("aost,bt->aosb", joint_kernel(arm), informed).max(axis=3).sum(axis=1)
        informed = arm.rewards - 0.2 * arm.costs[:, None] + 0.9 * later
    values = backward_induction(
        new_graph(one_arm(arm)).mdp, np.tile(0.2 * arm.costs, (5, 1, 1)), 0.9
    ).q_values
    assert pytest.approx(informed) == values[0, :4, :actions].T


SMOOTHINGS = [*map(smoothing.sparsemax, (0.01, 0.3, 5)), *map(smoothing.softmax, (0.01, 0.3))]


@given(SEEDS, st.integers(2, 9), st.sampled_from(SMOOTHINGS))
def test_the_smoothed_values_slope_in_the_charges_is_the_action_counts(seed, actions, smoother):
    rng = np.random.default_rng(seed)
    arms = [random_arm(rng, 3, actions) for _ in range(2)]
    bundle = bundle_of(arms, [arm.belief[None] for arm in arms], np.array([1.0, 3.0]))
    graph, charges = cover(new_graph(bundle), 10), rng.normal(size=(4, 2, actions))

    def value(charges):
        return graph.start @ backward_induction(graph.mdp, charges, 0.9, smoother).start_values

    q_values = backward_induction(graph.mdp, charges, 0.9, smoother).q_values
    occupancy = finite_occupancy(graph.mdp, graph.start, q_values, 0.9, smoother, np.full(4, -1))
    nudges = 1e-7 * np.eye(charges.size).reshape(-1, *charges.shape)
    slopes = [(value(charges - nudge) - value(charges + nudge)) / 2e-7 for nudge in nudges]
    assert occupancy.action_counts.ravel() == pytest.approx(slopes, abs=1e-4)


@given(SEEDS, st.integers(1, 7))
def test_the_smoothed_policy_is_the_nearest_distribution_to_the_scores(seed, actions):
    scores = np.random.default_rng(seed).normal(size=actions)
    nearest = minimize(
        lambda policy: np.square(policy - scores / 1.5).sum(),
        np.full(actions, 1 / actions),
        bounds=[(0, 1)] * actions,
        constraints={"type": "eq", "fun": lambda policy: policy.sum() - 1},
        tol=1e-12,
    )
    assert smoothing.smoothed_policy(scores[None], smoothing.sparsemax(1.5))[0] == pytest.approx(
        nearest.x, abs=1e-5
    )
    assert smoothing.smoothed_policy(scores[None], smoothing.softmax(1.5))[0] == pytest.approx(
        softmax(scores / 1.5)
    )


@given(SEEDS, st.integers(2, 5), st.sampled_from([0.05, 1]))
def test_mixtures_are_exact_mixtures_and_as_low_as_a_linear_programmes(seed, states, peak):
    rng = np.random.default_rng(seed)
    moves = rng.dirichlet(np.full(states, peak), (2, states))  # with chances down to 1e-100
    graph = new_graph(one_arm(random_arm(rng, states, 2, transitions=moves)))
    graph = with_nodes(graph, rng.permutation(len(graph.node_of))[:10])
    nodes, targets = whole(graph, graph.nodes), np.flatnonzero(graph.node_of < 0)
    heights, mdp = np.square(nodes).sum(axis=1), graph.mdp
    reinterpolate(graph, heights[:, None], targets, np.full(len(targets), MAX_SCANS))
    for target, belief in zip(targets[:8], whole(graph, targets), strict=False):
        entries = slice(
            mdp.mixture_starts[target], mdp.mixture_starts[target] + mdp.mixture_sizes[target]
        )
        assert mdp.mixture_weights[entries].min() > 0
        assert (
            np.abs(mdp.mixture_weights[entries] @ nodes[mdp.mixture_nodes[entries]] - belief).sum()
            <= 1.1e-14 * states
        )
        if peak == 1:  # otherwise the peer's tolerance lets in nodes that do not fit
            best = linprog(heights, A_eq=nodes.T, b_eq=belief).fun
            assert mdp.mixture_weights[entries] @ heights[
                mdp.mixture_nodes[entries]
            ] == pytest.approx(best, abs=1e-5)


@given(SEEDS, st.integers(1, 40), st.integers(1, 20))
def test_the_best_vector_is_the_first_of_the_greatest_products(seed, count, states):
    rng = np.random.default_rng(seed)
    blocks = one_arm(random_arm(rng, states), one_block=True).blocks
    vectors = rng.integers(-3, 0, (count, states)).astype(float)  # many ties
    rows = np.maximum(rng.integers(0, 3, (5, states)), np.eye(states)[0]).astype(float)
    plans = AlphaVectors(np.array([0, count]), vectors, vectors[:0], *np.zeros((2, count), int))
    values, chosen, _ = plans.best(blocks, blocks.to_sparse(rows), np.arange(5))
    assert np.array_equal(values, (rows @ vectors.T).max(axis=1))
    assert np.array_equal(chosen, (rows @ vectors.T).argmax(axis=1))
