import numpy as np
import pytest
from hypothesis import given

import pormab_gym as pg
from pormab_gym.solvers.indices.indexability import indexability_of
from pormab_gym.solvers.indices.price_path import trace_path

from support import arms, observed_arm

NOT_INDEXABLE = pg.make_problem("PORMAB-NonIndexable-v0").arms[0]


@pytest.fixture(scope="module")
def peer():
    with np.errstate():  # importing it changes NumPy's error mode
        import markovianbandit

    return markovianbandit


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(12))
def test_fully_observed_arms_match_markovianbandit(peer, seed):
    rng, states = np.random.default_rng(seed), [3, 8, 40][seed % 3]
    transitions, rewards = rng.dirichlet([0.4] * states, (2, states)), rng.random((2, states))
    theirs = peer.restless_bandit_from_P0P1_R0R1(*transitions, *rewards)
    arm = observed_arm(transitions, rewards)
    assert pg.check_indexability(arm, 0.9).indexable == bool(theirs.is_indexable(0.9))
    ours = pg.whittle_indices(arm, np.eye(states), 0.9)
    assert ours[:, 0] == pytest.approx(theirs.whittle_indices(discount=0.9), abs=1e-8)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("states", [2, 3, 8, 40])
def test_average_reward_indices_match_markovianbandit(peer, states):
    rng = np.random.default_rng(states)
    for _ in range(10):
        transitions, rewards = rng.dirichlet([0.4] * states, (2, states)), rng.random((2, states))
        theirs = peer.restless_bandit_from_P0P1_R0R1(*transitions, *rewards)
        arm = pg.Arm(transitions, "observed", rewards)
        assert pg.check_indexability(arm, 1).indexable == bool(theirs.is_indexable())
        ours = pg.whittle_indices(arm, np.eye(states), 1)[:, 0]
        assert ours == pytest.approx(theirs.whittle_indices(), abs=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_average_reward_indices_are_the_limit_of_discounted_ones(seed):
    rng = np.random.default_rng(seed)
    arm = pg.Arm(rng.dirichlet([1] * 4, (3, 4)), "observed", rng.random((3, 4)), [0, 2.5, 1])
    beliefs = [*np.eye(4), arm.belief]
    near = pg.whittle_indices(arm, beliefs, 0.99999)
    assert pg.whittle_indices(arm, beliefs, 1) == pytest.approx(near, abs=1e-4)


def test_a_violation_under_the_average_reward_is_proven():
    arm = pg.make_problem("PORMAB-NonIndexable-v0").arms[0]
    found, near = (pg.check_indexability(arm, discount).witness for discount in (1, 0.9999))
    assert (found.belief.tolist(), found.actions) == (near.belief.tolist(), near.actions)
    assert (*found.prices, found.margin) == pytest.approx((*near.prices, near.margin), rel=0.1)


@pytest.mark.parametrize("order", [1, -1])
def test_several_closed_sets_have_no_average_reward_indices(order):
    moves = [np.eye(3), np.full((3, 3), 1 / 3)][::order]
    with pytest.raises(pg.PormabError, match="several closed sets"):
        pg.whittle_indices(pg.Arm(moves, "observed", [[0, 0, 0], [1, 2, 3]]), np.eye(3), 1)


def test_the_circulant_and_restart_arms_have_their_known_indices():
    around = (np.eye(4) + np.roll(np.eye(4), -1, axis=1)) / 2
    circulant = observed_arm([around, around.T], [[-1, 0, 0, 1]] * 2)
    found = pg.whittle_indices(circulant, np.eye(4), 0.9)[:, 0]
    assert found == pytest.approx([-0.45, 0.45, 0.891089, -0.891089], abs=1e-6)
    assert pg.whittle_indices(circulant, np.eye(4), 1)[:, 0] == pytest.approx([-0.5, 0.5, 1, -1])
    back = np.eye(5)[[0] * 5]
    up = 0.9 * np.eye(5)[[1, 2, 3, 4, 4]] + 0.1 * back
    restart = observed_arm([up, back], [0.9 ** np.arange(1, 6), np.zeros(5)])
    found = pg.whittle_indices(restart, np.eye(5), 0.9)[:, 0]
    assert found == pytest.approx([-0.9, -0.7371, -0.537346, -0.318825, -0.093914], abs=1e-6)


@pytest.mark.parametrize(
    ("clears", "stays", "expected"),
    [
        (
            0.2,
            0.8,
            {0.32: 0.386282, 0.392: 0.506141, 0.4352: 0.577399, 0.608: 0.73501, 0.68: 0.762332},
        ),
        (
            0.8,
            0.4,
            {0.48: 0.517241, 0.544: 0.625, 0.5824: 0.677211, 0.608: 0.680804, 0.64: 0.685315},
        ),
    ],
)
def test_gilbert_elliott_channels(clears, stays, expected):
    moves = [[1 - clears, clears], [1 - stays, stays]]
    channel = pg.Arm([moves] * 2, [[[1, 0], [1, 0]], np.eye(2)], [[0, 0], [0, 1]])
    found = pg.whittle_indices(channel, [[1 - good, good] for good in expected], 0.9)
    assert found[:, 0] == pytest.approx(list(expected.values()), abs=1e-5)
    assert pg.check_indexability(channel, 0.9).indexable


@given(arms(most_states=2, most_actions=4))
def test_indices_fall_with_the_level_and_mark_where_the_exact_policy_changes(arm):
    (indices,) = pg.whittle_indices(arm, arm.belief, 0.5, points=150)
    assert np.all(indices[:-1] >= indices[1:])
    order = np.argsort(arm.costs, kind="stable")
    for level, index in enumerate(indices):
        if np.isfinite(index) and np.diff(arm.costs[order])[level] > 0:
            below, above = (
                arm.costs[pg.exact_values(arm, 0.5, index + shift).action(arm.belief)]
                for shift in (-2e-3, 2e-3)
            )
            assert above <= arm.costs[order[level]] < below


def test_the_witness_of_the_published_arm_holds_in_plain_value_iteration():
    verdict = pg.check_indexability(NOT_INDEXABLE, 0.9)
    assert not verdict.indexable
    assert (verdict.witness.belief.tolist(), verdict.witness.actions) == ([0, 1, 0], (0, 1))
    low, high = verdict.witness.prices
    assert -0.277 < low < 0.214 < high < 0.524
    for price, action in ((low, 0), (high, 1)):
        scores = np.zeros((2, 3))
        for _ in range(500):
            following = NOT_INDEXABLE.transitions @ scores.max(axis=0)
            scores = NOT_INDEXABLE.rewards - [[0], [price]] + 0.9 * following
        assert scores[action, 1] - scores[1 - action, 1] >= verdict.witness.margin > 0


@pytest.mark.parametrize("discount", [0.5, 0.7, 0.8])
def test_a_pass_is_not_called_a_proof(discount):
    verdict = pg.check_indexability(NOT_INDEXABLE, discount)
    assert (verdict.indexable, verdict.witness) == (True, None)
    assert "not a proof" in str(verdict)


def test_a_violation_is_proven_with_hidden_states_too():
    arm = pg.make_problem("PORMAB-NonIndexable-v0", noise=0.05).arms[0]
    witness = pg.check_indexability(arm, 0.9).witness
    for price, action in zip(witness.prices, witness.actions, strict=True):
        assert pg.pbvi(arm, 0.9, price, beliefs="grid").action(witness.belief) == action


def test_a_violation_that_only_the_approximation_has_is_not_reported():
    # The path at 0.9 stands in for a poor approximation of the arm at 0.8, which is indexable.
    verdict = indexability_of(NOT_INDEXABLE, 0.8, trace_path(NOT_INDEXABLE, np.eye(3), 0.9, 1))
    assert (verdict.indexable, verdict.suspects) == (True, 1)
    assert "1 may be approximation noise" in str(verdict)


def test_indices_of_hidden_states_need_a_discount_below_1():
    with pytest.raises(pg.PormabError, match="discount below 1"):
        pg.whittle_indices(pg.make_problem().arms[0], np.eye(3), 1)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_rewards_unit_changes_no_verdict(scale):
    scaled = NOT_INDEXABLE.replace(rewards=scale * NOT_INDEXABLE.rewards)
    assert not pg.check_indexability(scaled, 0.9).indexable
