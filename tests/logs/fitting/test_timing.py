"""When a log's signals were seen: baselines, either layout, logs of events, and today."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pormab_gym as pg

from patients import PATIENT, VAGUE, drawn, frame
from support import random_arm

ORDINARY = Path(__file__).parents[2] / "data" / "ordinary-logs"
SEEDS = st.integers(0, 2**32)
OBSERVED = pg.Arm(
    [[[0.5, 0.5], [0, 1]]] * 2,
    "observed",
    [1, 0],
    state_names=["well", "ill"],
    action_names=["none", "call"],
)


def fitted(log, arm, read=None, **options):
    log = pg.read_log(log, **read or {})
    return pg.fit(log, pg.Problem([arm], 1), 1, **{"prior": 0} | options)


def beliefs(log, arm, read=None, **options):
    log = pg.read_log(log, **read or {})
    return pg.plan(pg.Problem([arm], 1, horizon=1), log, **options).beliefs


def test_a_baseline_is_no_transition():
    fit = fitted(ORDINARY / "baseline-row.csv", OBSERVED)
    np.testing.assert_allclose(fit.problem.arms[0].transitions[:, 0, 1], 0.3, atol=1e-6)
    np.testing.assert_allclose(fit.problem.arms[0].belief, [1, 0], atol=1e-6)
    assert "The first row of 100 units is a baseline" in str(fit)


def test_a_state_that_is_never_left_is_marked_as_uninformed():
    arm = pg.Arm(np.full((1, 3, 3), 1 / 3), "observed", [2, 1, 0], state_names=list("xyz"))
    fit = fitted(ORDINARY / "end-state.csv", arm, prior=2)
    assert fit.to_frame().query("state == 'z'").looks.max() == pytest.approx(0, abs=1e-6)
    np.testing.assert_allclose(fit.problem.arms[0].transitions[0, 2], 1 / 3)
    assert "z *" in str(fit)


def test_first_rows_that_a_known_start_rules_out_are_steps_from_it():
    log = frame([(unit, 0, None, "ill" if unit < 3 else "well") for unit in range(10)])
    with pytest.warns(UserWarning, match=r"row 0: .* rules out this signal \(and 2 more\)"):
        fit = fitted(log, OBSERVED.replace(belief=[1, 0]))
    assert fit.problem.arms[0].transitions[0, 0, 1] == pytest.approx(0.3)


@pytest.mark.parametrize("timing", ["current", "next"])
def test_a_baseline_that_only_an_action_could_show_informs_the_start(timing):
    log = frame([("a", 0, None, "low"), ("b", 0, None, "nothing")])
    actual = beliefs(log, PATIENT.replace(signal_from=timing))
    start, passive = np.array([0.85, 0.1]) / 0.95, PATIENT.transitions[0]
    np.testing.assert_allclose(actual[0], start @ passive if timing == "current" else start)
    np.testing.assert_allclose(actual[1], PATIENT.belief @ passive)


@given(SEEDS)
def test_states_beside_the_actions_that_followed_them_are_counted(seed):
    rng = np.random.default_rng(seed)
    arm = random_arm(rng, 3, 2).replace(signals="observed", signal_from="next")
    log = drawn(arm.replace(signals=[np.eye(3)] * 2, signal_from="current"), 30, 6, rng).astype(int)
    log = log[log.step >= log.arm % 3].sort_values(["arm", "step"])
    following, counts = log.groupby("arm").signal.shift(-1), np.zeros((2, 3, 3))
    moves = log[following.notna()]
    np.add.at(counts, (moves.action, moves.signal, following.dropna().astype(int)), 1)
    counts += 2 * arm.transitions
    starts = np.bincount(log.groupby("arm").signal.first(), minlength=3) + 2 * arm.belief
    actual = fitted(log, arm, {"readings": "before"}, prior=2).problem.arms[0]
    np.testing.assert_allclose(actual.transitions, counts / counts.sum(2, keepdims=True), atol=1e-6)
    np.testing.assert_allclose(actual.belief, starts / starts.sum(), atol=1e-6)
    last = log[log.step == 5]
    expected = arm.transitions[last.action, last.signal]
    np.testing.assert_allclose(beliefs(log, arm, {"readings": "before"}), expected, atol=1e-12)


@given(SEEDS, st.sampled_from(["current", "next"]), st.sampled_from(["before", "after"]))
def test_either_layout_gives_bayes_beliefs_for_an_arm_of_either_timing(seed, timing, readings):
    rng = np.random.default_rng(seed)
    arm = random_arm(rng, 3, 2, 3, signal_from=timing)
    arm = arm.replace(signals=[arm.signals[0]] * 2)
    log = drawn(arm, 4, 5, rng, unseen=0.2)
    log = log[(rng.random(len(log)) < 0.7) | (log.step == 4)].copy()
    log.loc[(log.action == 0) & (rng.random(len(log)) < 0.5), "action"] = np.nan
    log.loc[log.step == 4, "action"] = 1
    filtered = beliefs(log, arm, {"readings": readings})
    for (_, rows), actual in zip(log.groupby("arm"), filtered, strict=True):
        belief, rows = arm.belief, rows.set_index("step").reindex(range(int(rows.step.min()), 5))
        for index, (action, signal) in enumerate(zip(rows.action, rows.signal, strict=True)):
            likelihood = 1 if np.isnan(signal) else arm.signals[0, :, int(signal)]
            move = arm.transitions[int(np.nan_to_num(action))]
            if readings == "before":
                belief = (belief * likelihood) @ move
            elif index == 0 and np.isnan(action) and not np.isnan(signal):
                belief = belief * likelihood
            else:
                belief = belief @ move * likelihood
        np.testing.assert_allclose(actual, belief / belief.sum(), atol=1e-12)


@pytest.mark.parametrize(("timing", "readings"), [("current", "after"), ("next", "before")])
def test_a_signal_stays_with_the_action_that_gave_it(timing, readings):
    """The log is of the same arm with the other timing, whose fit it must get."""
    other = "next" if timing == "current" else "current"
    log = drawn(PATIENT.replace(signal_from=other), 40, 8, np.random.default_rng(0))
    guess, read = VAGUE.arms[0].replace(signal_from=timing), {"readings": readings}
    actual, expected = fitted(log, guess, read), fitted(log, guess.replace(signal_from=other))
    assert actual.log_likelihood == pytest.approx(expected.log_likelihood)
    assert actual.problem.arms[0] == expected.problem.arms[0].replace(signal_from=timing)
    assert "given by that row's action" in str(actual)


@pytest.mark.parametrize(("timing", "readings"), [("current", "after"), ("next", "before")])
def test_a_log_whose_signals_stand_a_row_away_gives_the_same_fit(timing, readings, tmp_path):
    log = drawn(PATIENT.replace(signal_from=timing), 40, 8, np.random.default_rng(0))
    log.loc[log.step == (0 if readings == "after" else 7), "signal"] = np.nan
    moved = log.assign(signal=log.groupby("arm").signal.shift(-1 if readings == "after" else 1))
    guess = VAGUE.arms[0].replace(signal_from=timing)
    actual, expected = fitted(moved, guess, {"readings": readings}), fitted(log, guess)
    assert actual.problem == expected.problem
    actual.plot(tmp_path / "fit.png")


def test_baselines_count_towards_learned_signals():
    arm = pg.Arm([np.eye(2)], [[[0.5, 0.5]] * 2], [0, 1], belief=[1, 0], signal_from="next")
    rows = [(unit, 0, None, 1) for unit in range(6)] + [(unit, 1, 0, 0) for unit in range(2)]
    actual = fitted(frame(rows), arm, learn_signals=True).problem.arms[0]
    np.testing.assert_allclose(actual.signals[0, 0], [0.25, 0.75])


def test_an_impossible_signal_is_blamed_on_its_own_row():
    log = frame([("a", 0, "call", "well"), ("a", 1, "call", "ill"), ("a", 2, "none", "well")])
    with pytest.raises(pg.PormabError, match=r"row 2: arm 'a', step 2: .* 'well'.* previous step"):
        fitted(log, OBSERVED, {"readings": "before"})


MORTAL = OBSERVED.replace(
    transitions=[[[0.9, 0.1], [0, 1]]] * 2, belief=[1, 0], state_names=["alive", "dead"]
)


def calls_and_deaths(enrolled):
    """2,000 patients die at 0.005 a week whatever is done, and a twentieth are called."""
    rng = np.random.default_rng(0)
    week, death = np.arange(52), rng.geometric(0.005, (2000, 1)) - 1
    called = (rng.random((2000, 52)) < 0.05) & (week <= death)
    units, steps = np.nonzero(called | (week == death) | (enrolled & (week == 0)))
    actions = np.where(called[units, steps], "call", "none")
    signals = np.where(steps == death[units, 0], "dead", "")
    return pd.DataFrame({"arm": units, "step": steps, "action": actions, "signal": signals})


def test_a_log_of_events_gets_a_warning_until_it_has_a_default_signal():
    log = calls_and_deaths(enrolled=True)
    with pytest.warns(UserWarning, match="action 'none' show only signal 'dead'.*default-signal"):
        assert "informs every row" not in str(fitted(log, MORTAL))
    actual = fitted(log, MORTAL, {"default_signal": "alive"}).problem.arms[0]
    deaths = log[log.signal == "dead"]
    weeks, calls = 2000 * 52 - (51 - deaths.step).sum(), (log.action == "call").sum()
    expected = deaths.action.value_counts()[["none", "call"]] / [weeks - calls, calls]
    np.testing.assert_allclose(actual.transitions[:, 0, 1], expected, atol=1e-7)
    dead = beliefs(log, actual, {"default_signal": "alive"})[:, 1]
    np.testing.assert_array_equal(np.flatnonzero(dead), deaths.arm)


def test_units_that_a_log_has_only_because_they_died_do_not_raise_the_rate():
    log, read = calls_and_deaths(enrolled=False), {"default_signal": "alive"}
    with pytest.warns(UserWarning, match="left out of the fit"):
        actual = fitted(log, MORTAL, read).problem.arms[0]
    assert actual.transitions[0, 0, 1] == pytest.approx(0.005, abs=0.0006)
    assert beliefs(log, actual, read)[:, 1].sum() == (log.signal == "dead").sum()


@pytest.mark.filterwarnings("ignore:.*chances depend on the action")
@pytest.mark.parametrize("readings", ["before", "after"])
@pytest.mark.parametrize("timing", ["current", "next"])
def test_a_default_signal_is_as_good_as_writing_it(timing, readings):
    rng = np.random.default_rng(0)
    arm = random_arm(rng, 2, 2, 2, signal_from=timing)
    log = drawn(arm, 30, 8, rng)
    events = log[(log.action > 0) | (log.signal > 0) | (log.step == 0)]
    events = events.assign(signal=events.signal.where(events.signal > 0))
    read = {"readings": readings}
    actual = fitted(events, arm, read | {"default_signal": 0})
    assert actual.problem == fitted(log, arm, read).problem


@pytest.mark.parametrize(
    ("default", "message"),
    [("fine", "no default signal 'fine'"), ("low", "'None' never gives"), ("NA", "give one of")],
)
def test_a_default_signal_that_cannot_be(default, message):
    with pytest.raises(pg.PormabError, match=message):
        fitted(frame([("a", 0, "call", "low")]), PATIENT, {"default_signal": default})


def weekly(log):
    return log.assign(step=pd.Timestamp("2026-01-05") + pd.to_timedelta(7 * log.step, "D"))


def test_an_appointment_does_not_move_today():
    log = drawn(PATIENT, 40, 10, np.random.default_rng(0))
    ahead = weekly(pd.concat([log, frame([(3, 17, 1, None), (40, 17, 1, None)])]))
    with pytest.warns(UserWarning, match="after step 2026-03-09 .* 2 rows in 8 steps.*--today"):
        assert pg.plan(VAGUE, ahead).step == "2026-05-11"
    with pytest.warns(UserWarning, match=r"row 400 \(and 1 more\) .* left out; unit '40' starts"):
        plan = pg.plan(VAGUE, ahead, today="2026-03-16")
    assert plan.step == "2026-03-16"
    assert plan.to_frame().equals(pg.plan(VAGUE, weekly(log)).to_frame())


def test_the_steps_up_to_a_later_today_are_passive():
    log = drawn(PATIENT, 5, 4, np.random.default_rng(0))
    expected = beliefs(log, PATIENT) @ np.linalg.matrix_power(PATIENT.transitions[0], 3)
    np.testing.assert_allclose(beliefs(log, PATIENT, today=7), expected)
    with pytest.raises(pg.PormabError, match="today is -1, before the log's first step, 0"):
        beliefs(log, PATIENT, today=-1)
    with pytest.raises(pg.PormabError, match="the limit is 1,000,000"):
        beliefs(log, PATIENT, today=20260601)


def test_a_state_that_was_seen_before_todays_action_is_used():
    log = frame([("a", 0, "call", "well"), ("a", 1, None, "ill"), ("new", 1, None, "well")])
    with pytest.warns(UserWarning, match="if its signals are today's, say so with --today"):
        beliefs(log, OBSERVED, {"readings": "before"})
    assert beliefs(log, OBSERVED, {"readings": "before"}, today=1).tolist() == [[0, 1], [1, 0]]


def test_the_dearest_action_of_a_step_gets_the_last_signal_that_it_can_give():
    arm = PATIENT.replace(costs=[0, 5, 1])
    rows = [("a", 0, "call", "low"), ("a", 0, "visit", "high"), ("a", 0, "None", "nothing")]
    rows += [("b", 0, "None", "nothing"), ("b", 0, "visit", None), ("b", 1, "call", "low")]
    expected = frame([("a", 0, "call", "high"), ("b", 0, "visit", None), ("b", 1, "call", "low")])
    actual = beliefs(frame(rows), arm, {"repeats": "dearest"})
    np.testing.assert_array_equal(actual, beliefs(expected, arm))


def test_a_state_that_was_seen_after_the_dearest_action_is_not_put_before_it():
    arm = OBSERVED.replace(transitions=[[[0.5, 0.5], [0, 1]], [[1, 0], [0.3, 0.7]]])
    log = frame([("a", 0, None, "ill"), ("a", 0, "call", None), ("a", 0, None, "well")])
    actual = beliefs(log, arm, {"readings": "before", "repeats": "dearest"})
    np.testing.assert_allclose(actual, [[0.3, 0.7]])


RELAPSING = OBSERVED.replace(transitions=[[[0.95, 0.05], [0.5, 0.5]]] * 2, belief=[0.9, 0.1])


def relapses(units):
    """A whole log in which calls are rare and change nothing."""
    rng, rows = np.random.default_rng(0), []
    ill = rng.random(units) < 0.1
    for step in range(12):
        ill = rng.random(units) < np.where(ill, 0.5, 0.05)
        actions = np.where(rng.random(units) < 0.06, "call", "")
        signals = np.where(ill, "ill", "well")
        columns = {"arm": range(units), "step": step, "action": actions, "signal": signals}
        rows.append(pd.DataFrame(columns))
    return pd.concat(rows)


def test_units_that_enter_by_an_event_give_a_useless_action_no_effect():
    events = relapses(30_000).query("action == 'call' or signal == 'ill'")
    with pytest.warns(UserWarning, match="start at an event.*overstates"):
        actual = fitted(events, RELAPSING, {"default_signal": "well"}).problem.arms[0]
    np.testing.assert_allclose(actual.transitions, RELAPSING.transitions, atol=0.04)


def test_blank_cells_at_a_units_start_show_the_default_signal():
    whole, read = relapses(200), {"default_signal": "well"}
    expected = fitted(whole, RELAPSING).problem
    blanked = whole.assign(signal=whole.signal.replace("well", ""))
    assert fitted(blanked, RELAPSING, read).problem == expected
    wide = blanked.pivot(index="arm", columns="step", values=["action", "signal"])
    wide.columns = [f"{field}_{step}" for field, step in wide.columns]
    assert (wide == "").all(axis=1).any()
    assert fitted(wide, RELAPSING, read).problem == expected
    with pytest.warns(UserWarning, match="is left out$"):
        actual = beliefs(wide, RELAPSING, read, today=3)
    np.testing.assert_array_equal(actual, beliefs(whole[whole.step < 3], RELAPSING))


@pytest.mark.parametrize("timing", ["current", "next"])
def test_todays_signals_are_used_and_a_missing_one_is_the_default(timing):
    arm = OBSERVED.replace(signals=[np.eye(2)] * 2, signal_from=timing, signal_names=["ok", "ill"])
    log = frame([("a", 0, "call", "ok"), ("a", 1, None, "ill"), ("b", 0, "call", "ok")])
    read = {"readings": "before"}
    assert beliefs(log, arm, read, today=1).tolist() == [[0, 1], [0.5, 0.5]]
    assert beliefs(log, arm, read | {"default_signal": "ok"}, today=1).tolist() == [[0, 1], [1, 0]]


def test_a_unit_that_starts_after_today_keeps_its_place_among_the_arms():
    problem = pg.Problem([OBSERVED, RELAPSING, OBSERVED.replace(rewards=[2, 0])], 1, horizon=2)
    log = frame([(0, 0, "none", "well"), (1, 5, "call", None), (2, 0, "none", "well")])
    with pytest.warns(UserWarning, match="unit '1' starts later"):
        assert pg.plan(problem, log, today=2, leave_out=[1]).beliefs.tolist() == [[0.5, 0.5]] * 2
    warned = pytest.warns(UserWarning, match="starts later")
    with warned, pytest.raises(pg.PormabError, match="'1' starts after today"):
        pg.plan(problem, log, today=2, require={1: "call"})
    with pytest.raises(pg.PormabError, match="which of them unit '3' is"):
        pg.plan(problem, frame([(unit, 0, "none", "well") for unit in range(4)]))


def test_a_signal_that_either_action_could_have_given_gets_a_warning():
    arm = OBSERVED.replace(signals=[[[0.6, 0.4], [0.4, 0.6]], [[0.9, 0.1], [0.1, 0.9]]])
    log = frame([("a", 0, "call", 0), ("a", 1, "none", 1)])
    with pytest.warns(UserWarning, match='previous step.s action.*signal_from="current"'):
        beliefs(log, arm.replace(signal_from="next"), {"readings": "before"})
