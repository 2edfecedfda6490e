"""Which of a model's arms, actions and signals a log's text means."""

from pathlib import Path

import numpy as np
import pytest

import pormab_gym as pg

from patients import PATIENT, VAGUE, drawn, frame

ORDINARY = Path(__file__).parents[2] / "data" / "ordinary-logs"
A, B = PATIENT, VAGUE.arms[0]
CALLED = pg.Arm(
    A.transitions[:2],
    A.signals[:2],
    [0, 1],
    action_names=["none", "call"],
    signal_names=["bad", "good", "nothing"],
)


def beliefs(arms, log):
    return pg.plan(pg.Problem(arms, 1, horizon=1), log).beliefs


def after_a_passive_step(arms):
    return [arm.belief @ arm.transitions[0] for arm in arms]


def test_a_numbered_group_is_a_position_among_all_arms():
    log = frame([(unit, 0, 0, 2, group) for unit, group in zip("xyz", (1, 2, 0), strict=True)])
    np.testing.assert_allclose(beliefs([A, A, B], log), after_a_passive_step([A, B, A]))
    with pytest.raises(pg.PormabError, match=r"group '2', .* no arm for"):
        beliefs([A, B], log)


def test_groups_that_may_count_the_different_arms_get_a_warning():
    log = frame([("x", 0, 0, 2, 0), ("y", 0, 0, 2, 1)])
    with pytest.warns(UserWarning, match="'0' and '1' get equal arms.* write '0', '10'"):
        actual = beliefs([A] * 10 + [B] * 10, log)
    np.testing.assert_allclose(actual, after_a_passive_step([A, A]))


@pytest.mark.parametrize("arms", [[B, B], [B, B, A]])
def test_groups_with_equal_guesses_are_fitted_apart(arms):
    log = drawn(PATIENT, 30, 10, np.random.default_rng(0))
    fit = pg.fit(log.assign(group=log.arm % len(arms)), VAGUE.replace(arms=arms), 1)
    alone = pg.fit(log[log.arm % len(arms) == 1], VAGUE, 1).problem.arms[0]
    assert fit.problem.arms[1] == alone.replace(name="1")


def test_a_simulated_log_numbers_its_groups_by_position(tmp_path):
    problem = pg.Problem([A, A, B], 0, horizon=1)
    pg.evaluate(problem, "passive", 1, log=tmp_path / "log.csv")
    assert pg.read_log(tmp_path / "log.csv").to_frame().group.tolist() == ["0", "0", "2"]


@pytest.mark.filterwarnings("ignore:.*taken as a position.* over 1,000 units")
@pytest.mark.parametrize("half", [500, 501])
def test_there_may_be_one_id_for_each_arm_at_any_size(half):
    arms = [A.replace(name="north")] * half + [B.replace(name="south")] * half
    log = frame([(unit, 0, 0, 2) for unit in range(2 * half)])
    np.testing.assert_allclose(beliefs(arms, log), after_a_passive_step(arms))
    log = drawn(PATIENT, 2 * half, 2, np.random.default_rng(0))
    fit = pg.fit(log, VAGUE.replace(arms=arms), 1)
    refit = pg.fit(log, fit.problem, 1)
    assert refit.problem.name == fit.problem.name
    groups = np.repeat(["north", "south"], half)[log.arm.astype(int)]
    np.testing.assert_array_equal(
        pg.plan(fit.problem, log).beliefs, pg.plan(fit.problem, log.assign(group=groups)).beliefs
    )


@pytest.mark.parametrize(
    ("name", "second"), [("commcare-dashes.csv", "call"), ("true-false.csv", "none")]
)
def test_dashes_are_unseen_and_false_is_the_first_of_two_actions(name, second):
    wanted = beliefs([CALLED], frame([("A", 1, "call", "good"), ("A", 2, second, None)]))
    np.testing.assert_array_equal(beliefs([CALLED], ORDINARY / name), wanted)


def test_true_and_false_are_not_guessed_at_where_they_could_mean_otherwise():
    log = frame([("a", 0, True, None)])
    for arm in (PATIENT, CALLED.replace(action_names=["yes", "no"])):
        with pytest.raises(pg.PormabError, match=r"(?i)no action 'true'"):
            beliefs([arm], log)
    seen = CALLED.replace(signals="observed", signal_from="next", signal_names=["bad", "good"])
    with pytest.warns(UserWarning, match="true or yes as 'good'"):
        assert beliefs([seen], frame([("a", 0, True, "Yes")])).tolist() == [[0, 1]]
