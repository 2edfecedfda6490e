"""The bound and the Whittle indices of fully observed arms, timed beside their peers."""

import functools
import importlib

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from timing import Comparison, agree, race, seconds_of, timed

import pormab_gym as pg
from pormab_gym.solvers.cache import kept_work


def _random_observed_arm(rng: np.random.Generator, n_actions: int, n_states: int) -> pg.Arm:
    """Return an arm whose signal is its next state, and whose dearer actions tend to pay more."""
    rewards = rng.random((n_actions, n_states)) * (1 + np.arange(n_actions)[:, None] / 2)
    transitions = rng.dirichlet(np.ones(n_states), (n_actions, n_states))
    signals = np.tile(np.eye(n_states), (n_actions, 1, 1))
    return pg.Arm(transitions, signals, rewards, belief=np.eye(n_states)[0], signal_from="next")


def bound() -> Comparison:
    """Time the infinite-horizon bound beside Hawkins's linear programme in HiGHS.

    With a value V_n(s) for each arm and state, and a price of at least 0, the programme is::

        minimise    sum_n belief_n . V_n + price * budget / (1 - discount)
        subject to  V_n(s) >= reward_n(a, s) - price * cost(a) + discount * P_n(a, s, .) . V_n

    HiGHS gets its matrix ready made, and the faster of its two methods.
    """
    n_arms = 200
    n_actions = 3
    n_states = 20
    budget = 60
    tolerance = 1e-5
    rng = np.random.default_rng(0)
    arms = [_random_observed_arm(rng, n_actions, n_states) for _ in range(n_arms)]
    problem = pg.Problem(arms, budget)

    # There is a constraint for each arm, action and state. The price is the last variable.
    value_blocks = [
        (problem.discount * arm.transitions - np.eye(n_states)).reshape(-1, n_states)
        for arm in arms
    ]
    price_column = -np.concatenate([np.repeat(arm.costs, n_states) for arm in arms])[:, None]
    solve_programme = functools.partial(
        linprog,
        np.append([arm.belief for arm in arms], budget / (1 - problem.discount)),
        sparse.hstack(
            [sparse.block_diag(value_blocks), sparse.coo_array(price_column)], format="csr"
        ),
        -np.ravel([arm.rewards for arm in arms]),
        bounds=[(None, None)] * (n_arms * n_states) + [(0, None)],
    )
    simplex_seconds = seconds_of(functools.partial(solve_programme, method="highs-ds"))
    interior_seconds, solution = timed(functools.partial(solve_programme, method="highs-ipm"))
    method = "highs-ds" if simplex_seconds < interior_seconds else "highs-ipm"
    optimum = solution.fun or 0

    def ours() -> None:
        kept_work(problem).clear()
        proven = pg.lagrangian_bound(problem, infinite=True, tol=tolerance)
        holds_optimum = proven.lower - tolerance <= optimum <= proven.upper + tolerance
        agree(proven.converged and holds_optimum, "the bound")

    ours()
    theirs = functools.partial(solve_programme, method=method)
    return race(ours, theirs, rounds=3)._replace(note=method)


def indices() -> Comparison:
    """Time Whittle indices beside markovianbandit, which skips its test of indexability."""
    # Importing the peer changes how NumPy treats floating-point errors, and this restores it.
    with np.errstate():
        peer = importlib.import_module("markovianbandit")
    arm = _random_observed_arm(np.random.default_rng(0), n_actions=2, n_states=100)
    certain_beliefs = np.eye(arm.n_states)

    def ours() -> object:
        return pg.whittle_indices(arm, certain_beliefs, discount=0.9)[:, 0]

    def theirs() -> object:
        bandit = peer.restless_bandit_from_P0P1_R0R1(*arm.transitions, *arm.rewards)
        return bandit.whittle_indices(check_indexability=False, discount=0.9)

    agree(np.allclose(np.array(ours()), np.array(theirs()), atol=1e-8), "the indices")
    return race(ours, theirs, rounds=101)
