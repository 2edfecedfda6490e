"""A plan's gains are good to 5% or marked as rough, and have no more digits than they earn."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pormab_gym as pg
from pormab_gym.logs.planning import gains

from patients import PATIENT, drawn, frame
from support import joint_kernel, random_arm, tree_value


def tree_gains(arm, plan, discount, steps):
    """By the whole belief tree, with later actions free."""
    wanted = []
    for belief, action in zip(plan.beliefs, plan.actions, strict=True):
        values = [
            belief @ arm.rewards[taken]
            + discount
            * sum(
                tree_value(arm, belief @ matrix, discount, [0] * (steps - 1))
                for matrix in joint_kernel(arm)[taken]
            )
            for taken in (0, action)
        ]
        wanted.append(values[1] - values[0])
    return np.array(wanted)


@settings(max_examples=25)
@given(
    st.integers(0, 2**32),
    st.sampled_from(["current", "next"]),
    st.integers(2, 5),
    st.sampled_from([0, 3e5, 3e6, 1e8]),
)
def test_the_error_holds_wherever_the_search_stops(seed, timing, steps, work):
    rng = np.random.default_rng(seed)
    arm = random_arm(rng, 4, 2, 2, signal_from=timing)
    arm = arm.replace(rewards=arm.rewards[0], transitions=(arm.transitions + 3 * np.eye(4)) / 4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gains, "_FIRST_WORK", work)
        patch.setattr(gains, "_REFINING_WORK", work)
        problem = pg.Problem([arm], 100, 0.9, steps)
        plan = pg.plan(problem, drawn(arm, 4, 3, rng), require={0: 1})
    wanted = tree_gains(arm, plan, 0.9, steps)
    assert (np.abs(plan.gains - wanted) <= plan._errors + 1e-12).all()
    np.testing.assert_allclose(plan.gains[~plan.rough], wanted[~plan.rough], 0.05, 1e-12)


def test_gains_scale_with_an_arms_size():
    arms = [
        PATIENT.replace(rewards=[0, size], costs=PATIENT.costs * size, name=str(size))
        for size in (1, 7)
    ]
    log = frame([("a", 0, "call", "low", "1"), ("b", 0, "call", "low", "7")])
    plan = pg.plan(pg.Problem(arms, 100, 0.9, 4), log)
    np.testing.assert_allclose(plan.gains, tree_gains(PATIENT, plan, 0.9, 4) * [1, 7])


@pytest.mark.slow
def test_a_roads_gain_does_not_depend_on_gaps_in_other_roads_rows():
    road, steps = pg.make_problem("PORMAB-Roads-v0", arms=1).arms[0], 30
    rows = [("whole", step, 0, signal) for step, signal in enumerate([0, 0, 0, 1, 0, 1, 1, 2])]
    rows += [("gaps", step, 0, 3) for step in (0, 1, 2)]
    plan = pg.plan(pg.Problem([road], 1e6, 1, steps), frame(rows), require={"whole": 1})
    belief, values = plan.beliefs[plan.units.index("whole")], []
    for action in (0, 1):
        masses = (belief @ road.transitions[action])[:, None] * road.signals[action]
        later = [
            mass.sum()
            * pg.arm_value(
                road.replace(belief=mass / mass.sum()), 1, horizon=steps - 1, tol=2e-4
            ).lower
            for mass in masses.T
            if mass.any()
        ]
        values.append(belief @ road.rewards[action] + sum(later))
    unit = plan.units.index("whole")
    assert plan.gains[unit] == pytest.approx(values[1] - values[0], rel=0.05)
    assert not plan.rough[unit]


@pytest.mark.slow
def test_gains_that_cannot_be_proven_are_marked_and_get_one_digit(monkeypatch, tmp_path):
    monkeypatch.setattr(gains, "_FIRST_WORK", 0)
    monkeypatch.setattr(gains, "_REFINING_WORK", 0)
    rng = np.random.default_rng(0)
    arm = pg.mixture([random_arm(rng, 2, 2).replace(rewards=[0, 1]) for _ in range(4)])
    plan = pg.plan(pg.Problem([arm], 3, 1, 100), drawn(arm, 20, 3, rng))
    assert plan.rough.tolist() == (plan.actions > 0).tolist() == plan.to_frame().rough.tolist()
    plan.save(tmp_path / "today.csv")
    served = pd.read_csv(tmp_path / "today.csv").query("rough == 'yes'")
    assert served.gain.tolist() == [float(f"{gain:.1g}") for gain in np.sort(plan.gains)[:-4:-1]]
