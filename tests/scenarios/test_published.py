import numpy as np
import pytest

import pormab_gym as pg
from pormab_gym.scenarios.families import STANDARD_FAMILIES
from pormab_gym.scenarios.suites import SUITES

from support import published_pomdps


def test_bridges_equal_the_published_file():
    ours = pg.make_problem("PORMAB-Bridges-v0").arms[0]
    (theirs,) = pg.read_pomdp(published_pomdps() / "bridge-repair.pomdp").arms
    assert ours.transitions == pytest.approx(theirs.transitions)
    assert ours.rewards == pytest.approx(theirs.rewards)
    inspected = np.arange(12) % 3 > 0  # the file shows noise where we show nothing
    assert ours.signals[inspected] == pytest.approx(theirs.signals[inspected])
    assert ours.costs.tolist() == np.repeat([0, 10, 20, 30], 3).tolist()


def test_maternal_health_has_the_published_mix_and_pays_on_the_next_state():
    problem = pg.make_problem("PORMAB-MaternalHealth-v0", arms=25)
    assert (problem.budget, problem.discount) == (5, 0.9)
    assert [arm.name for arm in problem.arms] == ["type A"] * 5 + ["type B"] * 5 + ["type C"] * 15
    assert problem.arms[0].rewards == pytest.approx(np.array([[0.55, 0.1, 0.2], [0.55, 0.9, 0.2]]))


def test_adherence_keeps_the_published_constraints():
    problem = pg.make_problem("PORMAB-Adherence-v0", arms=300, types=300)
    (p01, p11), (a01, a11) = np.array([arm.transitions[..., 1] for arm in problem.arms]).transpose(
        1, 2, 0
    )
    assert np.all([p01 <= p11, a01 <= a11, p01 <= a01, p11 <= a11])
    assert np.mean(a01 < 0.5) == pytest.approx(0.4, abs=0.08)


@pytest.mark.parametrize("env_id", STANDARD_FAMILIES)
def test_the_budget_binds(env_id):
    problem = pg.make_problem(env_id, arms=100, horizon=40)
    tol = 0.02 * np.ptp(problem.arms[0].rewards)
    bound, free = (pg.lagrangian_bound(p, tol=tol) for p in (problem, problem.replace(budget=1e6)))
    assert bound.upper < free.lower


def test_the_standard_suite_covers_every_family_at_three_sizes():
    covered = {(entry.env_id, entry.arms) for entry in SUITES["standard"]}
    assert covered == {(env_id, arms) for env_id in STANDARD_FAMILIES for arms in (10, 100, 1000)}


def test_the_suites_of_one_size_make_up_the_standard_suite_with_its_episodes():
    parts = {arms: SUITES[f"standard-{arms}"] for arms in (10, 100, 1000)}
    assert all({entry.arms for entry in part} == {arms} for arms, part in parts.items())
    assert sorted(entry for part in parts.values() for entry in part) == sorted(SUITES["standard"])
