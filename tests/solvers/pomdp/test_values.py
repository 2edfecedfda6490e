import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pormab_gym as pg
from pormab_gym.solvers.graph.belief_graph import new_graph
from pormab_gym.solvers.graph.bundle import one_arm
from pormab_gym.solvers.graph.growth import cover
from pormab_gym.solvers.horizon import Horizon
from pormab_gym.solvers.pomdp.infinite import InfiniteSolver

from support import DISCOUNTS, arms, published_pomdps, random_arm, tree_value

PRICES = st.sampled_from([0.3, 0, 1.5, -0.4])
FILES = [
    *("tiger.95", "tiger.gym-reset", "1d", "4x3.95", "4x4.95", "cheese.95", "shuttle.95"),
    *("parr95.95", "network", "hallway", "ejs1", "ejs3", "bridge-repair"),
]
# These files' rows miss 1 by 1e-6 and 5e-6. pomdp-solve leaves them so, and we rescale them. Its
# figure is therefore another model's: see test_the_peers_figure_is_that_of_the_unscaled_rows.
RESCALED = {"1d": 1.26034482, "4x4.95": 3.73227331}


def published(name):
    """The arm, discount and horizon, and the peer's interval widened by its last printed digit."""
    folder = published_pomdps()
    rows = csv.DictReader((folder / "values.csv").read_text().splitlines())
    (row,) = (row for row in rows if row["file"] == f"{name}.pomdp")
    low, high = (0.5 * 10.0 ** -len(row[end].partition(".")[2]) for end in ("lower", "upper"))
    problem = pg.read_pomdp(folder / row["file"])
    horizon = None if row["horizon"] == "inf" else int(row["horizon"])
    ends = float(row["lower"]) - low, float(row["upper"]) + high
    return problem.arms[0], problem.discount, horizon, ends


@pytest.mark.parametrize("name", FILES)
def test_published_files_agree_with_the_peers(name):
    arm, discount, horizon, (low, high) = published(name)
    if name in RESCALED:
        low, high = RESCALED[name] - 1e-8, RESCALED[name] + 1e-8
    ours = pg.arm_value(
        arm, discount, horizon=horizon, max_points=60 if name == "hallway" else None
    )
    assert ours.lower <= high
    assert ours.upper >= low
    assert ours.converged == (name != "hallway") == (ours.upper - ours.lower <= 1e-3)


@pytest.mark.parametrize(
    ("name", "third", "total"), [("1d", 1 / 3, 0.999999), ("4x4.95", 1 / 15, 1.000005)]
)
def test_the_peers_figure_is_that_of_the_unscaled_rows(name, third, total):
    arm, discount, _, (low, high) = published(name)
    solved = pg.exact_values(arm, discount, tol=1e-7)
    assert solved.value(arm.belief) == pytest.approx(RESCALED[name], abs=1e-7)

    def unscaled(rows):
        return rows * np.where(np.isclose(rows, third), total, 1)

    kernel = np.einsum("ast,ato->aost", unscaled(arm.transitions), arm.signals)
    masses, value = {arm.belief.round(9).tobytes(): unscaled(arm.belief)}, 0.0
    for step in range(500):  # follow the optimal policy in the file's own numbers
        following = {}
        for mass in masses.values():
            action = solved.action(mass / mass.sum())
            value += discount**step * mass @ arm.rewards[action]
            for seen in filter(np.any, mass @ kernel[action]):
                key = (seen / seen.sum()).round(9).tobytes()
                following[key] = following.get(key, 0) + seen
        masses = following
    assert low - 2e-8 <= value <= high + 2e-8


@pytest.mark.parametrize("name", ["tiger.95", "parr95.95", "ejs1", "ejs3", "bridge-repair"])
def test_exact_values_match_pomdp_solve(name):
    arm, discount, horizon, (low, high) = published(name)
    solved = pg.exact_values(arm, discount, horizon=horizon)
    assert solved.error_bound <= 1e-6
    assert low - solved.error_bound - 1e-8 <= solved.value(arm.belief) <= high + 1e-8


@given(arms(), PRICES, DISCOUNTS, st.integers(1, 4), st.sampled_from([1, 500]))
def test_every_method_brackets_the_belief_tree(arm, price, discount, steps, points):
    truth = tree_value(arm, arm.belief, discount, [price] * steps)
    interval = pg.arm_value(arm, discount, price, horizon=steps, tol=1e-7, max_points=points)
    assert interval.lower <= truth <= interval.upper
    assert interval.converged or points == 1
    exact = pg.exact_values(arm, discount, price, horizon=steps)
    assert exact.value(arm.belief) == pytest.approx(truth, abs=1e-6)
    for beliefs in ("grid", "random", "reachable"):
        found = pg.pbvi(arm, discount, price, horizon=steps, beliefs=beliefs, points=12)
        assert truth - found.error_bound - 1e-12 <= found.value(arm.belief) <= truth + 1e-12


@given(arms(most_states=2), PRICES)
def test_infinite_horizon_methods_agree_with_a_long_finite_one(arm, price):
    truth = pg.exact_values(arm, 0.5, price, horizon=30, tol=1e-7).value(arm.belief)
    interval = pg.arm_value(arm, 0.5, price, tol=1e-5)
    assert interval.converged
    assert interval.lower - 1e-6 <= truth <= interval.upper + 1e-6
    assert pg.exact_values(arm, 0.5, price).value(arm.belief) == pytest.approx(truth, abs=2e-6)
    found = pg.pbvi(arm, 0.5, price, beliefs="grid", points=40)
    assert truth - min(found.error_bound, 0.01) - 1e-6 <= found.value(arm.belief) <= truth + 1e-6


@given(arms(), st.integers(0, 2**32))
def test_the_value_is_convex_in_the_belief_and_convex_and_falling_in_the_price(arm, seed):
    def value(belief, price):
        found = pg.arm_value(arm.replace(belief=belief), 0.8, price, tol=1e-4)
        assert found.converged  # wide intervals would pass anything
        return found

    one, other = np.random.default_rng(seed).dirichlet(np.ones(arm.n_states), 2)
    middle = value((one + other) / 2, 0.4)
    assert middle.lower <= (value(one, 0.4).upper + value(other, 0.4).upper) / 2
    cheap, dear = value((one + other) / 2, 0.1), value((one + other) / 2, 0.7)
    assert dear.lower <= middle.upper
    assert middle.lower <= (cheap.upper + dear.upper) / 2


def test_the_error_bound_shrinks_with_a_finer_grid():
    arm = random_arm(np.random.default_rng(0), states=2)
    coarse, fine = (pg.pbvi(arm, 0.8, beliefs="grid", points=n).error_bound for n in (11, 101))
    span = np.ptp(arm.rewards)
    assert (coarse, fine) == pytest.approx((span * 0.1 / 0.04, span * 0.01 / 0.04), rel=0.05)


def test_a_large_arm_gets_a_wide_interval_that_simulation_confirms():
    arm = pg.make_problem("PORMAB-Random-v0", arms=1, states=120).arms[0]
    interval = pg.arm_value(arm, 0.8, 0.01, max_points=30)
    assert not interval.converged
    policy = pg.pbvi(arm, 0.8, 0.01, points=30)
    rollouts = pg.rollout_values(arm, 0.8, 0.01, policy=policy, depth=50, samples=100)
    slack = 4 * rollouts.stderr.max() + 0.01
    assert interval.lower - slack <= rollouts.values.max() <= interval.upper + slack


@pytest.mark.parametrize(
    "options", [{"seed": 1}, {"points": 5, "beliefs": np.eye(3)}, {"tol": 1, "horizon": 2}], ids=str
)
def test_an_argument_that_changes_nothing_gets_a_warning(options):
    with pytest.warns(UserWarning, match=f"{next(iter(options))} has no effect"):
        pg.pbvi(random_arm(np.random.default_rng(0)), 0.5, **options)


def test_limits_are_refused_with_the_way_out():
    arm = random_arm(np.random.default_rng(0), states=5, signals=4)
    with pytest.raises(pg.PormabError, match="needs over 5 vectors"):
        pg.exact_values(arm, 0.95, horizon=20, max_vectors=5)
    with pytest.raises(pg.PormabError, match="infinite horizon needs a discount below 1"):
        pg.arm_value(arm, 1)


@given(st.integers(0, 2**32), st.booleans())
def test_a_warm_start_stays_below_the_value_whatever_the_charges_become(seed, is_counted):
    rng = np.random.default_rng(seed)
    arm, horizon = random_arm(rng, 3, 3, 2), Horizon(0.7, None)
    solver = InfiniteSolver(cover(new_graph(one_arm(arm)), 10), horizon, arm)
    solver.points = np.arange(len(solver.graph.nodes))
    solver.count_weights = rng.random((1, 3)) if is_counted else None
    for charges in rng.normal(size=(4, 1, 1, 3)):
        exact = pg.arm_value(arm.replace(rewards=arm.rewards - charges[0].T), 0.7, tol=1e-3)
        warm = solver.alpha_vectors(charges).values @ arm.belief
        assert warm.max() <= exact.upper
        policy = solver.solve_policy(charges, 1e-6, None, 1e7)
        assert exact.lower - 0.1 <= policy.value <= exact.upper
