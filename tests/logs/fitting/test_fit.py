import os
from pathlib import Path

import numpy as np
import pytest

import pormab_gym as pg
from pormab_gym.logs.fitting import intervals

from patients import PATIENT, VAGUE, drawn, frame


def test_the_buses_give_the_published_counts():
    """Rust (1987), group 4: of the kept engines' months, so many add 0, 1 and 2 bins of mileage."""
    if not (folder := os.environ.get("PORMAB_LOG_DIR")):
        pytest.skip("PORMAB_LOG_DIR is not set")
    maintained = sum(np.eye(80, k=rise) for rise in range(3))
    replaced = np.tile(np.arange(80) < 3, (80, 1))
    moves = [table / table.sum(axis=1, keepdims=True) for table in (maintained, replaced)]
    bus = pg.Arm(
        moves, "observed", -np.arange(80), belief=np.eye(80)[0], action_names=["keep", "replace"]
    )
    fit = pg.fit(Path(folder) / "buses.csv", pg.Problem([bus], 1), kinds=1, prior=0)
    table = fit.to_frame().query("table == 'transitions'")
    state, to = (table[column].str.removeprefix("state ").astype(int) for column in ("state", "to"))
    counts, keep = table.chance * table.looks, table.action == "keep"
    assert counts[keep].groupby(to - state).sum().tolist() == pytest.approx([1682, 2522, 55])
    assert counts[~keep].groupby(to).sum().tolist() == pytest.approx([33, 0, 0])
    assert fit.problem.n_arms == 37


def test_where_states_are_seen_the_fit_is_counting():
    rng = np.random.default_rng(0)
    arm = PATIENT.replace(signals="observed", belief=[1, 0])
    log = drawn(arm, 20, 10, rng).astype(int)
    counts = np.zeros((3, 2, 2))
    np.add.at(counts, (log.action, log.groupby("arm").signal.shift(fill_value=0), log.signal), 1)
    for prior in (0, 5):
        fit = pg.fit(log, pg.Problem([arm], 1), 1, prior=prior)
        wanted = counts + prior * arm.transitions
        wanted /= wanted.sum(axis=2, keepdims=True)
        np.testing.assert_allclose(fit.problem.arms[0].transitions, wanted, atol=1e-9)
        assert fit.log_likelihood == pytest.approx((counts * np.log(wanted + 1e-300)).sum())


@pytest.mark.slow
def test_the_intervals_cover_as_often_as_they_claim():
    rng, hits, widths = np.random.default_rng(0), [], []
    for _ in range(60):
        table = pg.fit(drawn(PATIENT, 80, 15, rng), VAGUE, 1, starts=1).to_frame()
        table, truth = (
            table.query("table == 'transitions' and to == 'ill'"),
            PATIENT.transitions[..., 0].ravel(),
        )
        hits.append((table.low <= truth) & (truth <= table.high))
        widths.append(table.high - table.low)
    assert 0.92 < np.mean(hits) < 0.98
    assert np.mean(widths) < 0.25


def two_kinds():
    deaf = PATIENT.replace(transitions=[[[0.95, 0.05], [0.6, 0.4]]] * 3)
    return pg.mixture([PATIENT, deaf], [0.65, 0.35])


def test_two_very_different_kinds_are_told_apart():
    ill, well = (
        PATIENT.replace(transitions=np.tile(row, (3, 2, 1))) for row in ([0.9, 0.1], [0.1, 0.9])
    )
    log = drawn(pg.mixture([ill, well], [0.7, 0.3]), 60, 20, np.random.default_rng(0))
    arm = pg.fit(log, VAGUE, starts=2).problem.arms[0]
    assert arm.n_states == 4
    assert arm.belief[:2].sum() == pytest.approx(0.7, abs=0.15)


@pytest.mark.slow
def test_the_kinds_are_counted_and_found(tmp_path):
    rng, truth = np.random.default_rng(0), two_kinds()
    assert pg.fit(drawn(PATIENT, 200, 30, rng), VAGUE).problem.arms[0].n_states == 2
    fit = pg.fit(log := drawn(truth, 500, 50, rng), VAGUE)
    arm = fit.problem.arms[0]
    assert arm.state_names == ("kind 1: ill", "kind 1: well", "kind 2: ill", "kind 2: well")
    table, moves = fit.to_frame().query("table == 'transitions'"), truth.transitions
    wanted = np.ravel([moves[:, :2, :2], moves[:, 2:, 2:]])
    assert np.abs(table.chance - wanted).median() < 0.02
    assert ((table.low <= wanted) & (wanted <= table.high)).mean() > 0.8
    assert arm.belief[:2].sum() == pytest.approx(0.65, abs=0.07)
    assert (fit.problem.n_arms, fit.problem.budget, fit.problem.horizon) == (500, 3, 12)
    fit.problem.save(tmp_path / "fitted.json")
    assert pg.load_problem(tmp_path / "fitted.json") == fit.problem
    assert pg.fit(log.sample(frac=1, random_state=0), VAGUE).problem == fit.problem


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))]
)
def test_learned_signals_leave_the_states_in_their_order(seed):
    signals = [[[0, 0, 1]] * 2, [[0.6, 0.4, 0], [0.4, 0.6, 0]], [[0.6, 0.4, 0], [0.4, 0.6, 0]]]
    guess = VAGUE.replace(arms=[VAGUE.arms[0].replace(signals=signals)])
    log = drawn(PATIENT, 1500, 30, np.random.default_rng(seed))
    arm = pg.fit(log, guess, 1, learn_signals=True, seed=seed).problem.arms[0]
    np.testing.assert_allclose(arm.signals, PATIENT.signals, atol=0.06)
    np.testing.assert_allclose(arm.transitions, PATIENT.transitions, atol=0.1)


@pytest.mark.parametrize("prior", [0, 2])
def test_an_action_that_was_never_tried_keeps_its_guess_and_is_named(prior):
    calls = pg.Arm(PATIENT.transitions[:2], PATIENT.signals[:2], [0, 1])
    log = drawn(calls, 100, 20, np.random.default_rng(0))
    fit = pg.fit(log, VAGUE, 1, prior=prior)
    np.testing.assert_allclose(fit.problem.arms[0].transitions[2], 0.5)
    visits = fit.to_frame().query("action == 'visit'")
    assert (visits.looks.max(), (visits.high - visits.low).min() > 0.8) == (pytest.approx(0), True)
    assert "all of action 'visit'" in str(fit)
    assert "visit   ill *" in str(fit)
    assert "not in the log" in str(fit)


def test_rewards_by_next_state_follow_the_fit():
    arm = VAGUE.arms[0].replace(rewards=np.tile([0.0, 1.0], (3, 2, 1)))
    log = drawn(PATIENT, 50, 10, np.random.default_rng(0))
    fitted = pg.fit(log, VAGUE.replace(arms=[arm]), 1).problem.arms[0]
    np.testing.assert_allclose(fitted.rewards, fitted.transitions[..., 1])


def test_too_many_hidden_chances_get_no_intervals(monkeypatch):
    monkeypatch.setattr(intervals, "_MAX_FREE_PARAMETERS", 3)
    fit = pg.fit(drawn(PATIENT, 20, 10, np.random.default_rng(0)), VAGUE, 1)
    assert fit.to_frame().query("table == 'transitions'").low.isna().all()
    assert "Too many chances are hidden" in str(fit)
    assert "nan" not in str(fit)


def test_groups_are_fitted_apart():
    rng, names = np.random.default_rng(0), ["North", "South", "West"]
    guess = VAGUE.replace(arms=[VAGUE.arms[0].replace(name=name) for name in names])
    log = drawn(PATIENT, 40, 10, rng)
    log["group"] = np.where(log.arm % 2, "north", "SOUTH")
    with pytest.warns(UserWarning, match="no unit is in group 'West'"):
        fit = pg.fit(log, guess, 1)
    assert [arm.name for arm in fit.problem.arms[:3]] == ["South", "North", "South"]
    alone = pg.fit(log[log.arm % 2 == 1].drop(columns="group"), VAGUE, 1).problem.arms[0]
    np.testing.assert_allclose(fit.problem.arms[1].transitions, alone.transitions)
    assert pg.plan(fit.problem, log).to_frame().group[:2].tolist() == ["South", "North"]


_TWO = VAGUE.replace(arms=[PATIENT.replace(name="a"), VAGUE.arms[0].replace(name="b")])
_STUCK = VAGUE.replace(arms=[PATIENT.replace(transitions=[np.eye(2)] * 3)])


@pytest.mark.parametrize(
    ("rows", "guess", "message"),
    [
        ([("x", 0, "phone", "low")], VAGUE, "row 0: arm 'x', step 0: .* no action 'phone'.*'call'"),
        ([("x", 0, "call", 3)], VAGUE, "no signal '3'; write one of 'low'.*or leave it blank"),
        (
            [("x", 5, "None", "low")],
            VAGUE,
            "step 5: .*'None' cannot give signal 'low' in any state",
        ),
        (
            [("x", 0, 2, "low"), ("y", 0, 0, None), ("x", 3, 2, "high")],
            _STUCK,
            "row 2: arm 'x', step 3: .* after this unit's earlier steps; correct the row",
        ),
        ([("x", 0, "call", "NA")], VAGUE, "every signal is blank"),
        ([("x", 0, 1, 0)], _TWO, "2 different arms.* add a column 'group' with one of 'a', 'b'"),
        ([("x", 0, 1, 0, "c")], _TWO, "row 0: arm 'x' is in group 'c'.*write one of 'a', 'b'"),
    ],
)
def test_a_log_that_the_model_cannot_have_given(rows, guess, message):
    with pytest.raises(pg.PormabError, match=message):
        pg.fit(frame(rows), guess)


@pytest.mark.parametrize(
    "options", [{"kinds": 0}, {"prior": -1}, {"starts": 0}, {"seed": -1}, {"learn_signals": "no"}]
)
def test_bad_options(options):
    with pytest.raises(pg.PormabError, match=next(iter(options))):
        pg.fit(frame([("x", 0, 1, 0)]), VAGUE, **options)


@pytest.mark.parametrize("kinds", [None, 3])
def test_one_row_is_enough_to_fit_and_draw(tmp_path, kinds):
    fit = pg.fit(frame([("$x$", 0, "call", "low")]), VAGUE, kinds)
    fit.plot(tmp_path / "fit.svg")
    assert "none could be held out" in str(fit)
    assert (tmp_path / "fit.svg").stat().st_size > 1000


def test_noise_in_a_small_log_makes_no_kinds():
    logs = (drawn(PATIENT, 10, 12, np.random.default_rng(seed)) for seed in range(6))
    assert {pg.fit(log, VAGUE).problem.arms[0].n_states for log in logs} == {2}


def test_a_unit_is_never_planned_with_another_groups_arm(tmp_path):
    log = drawn(PATIENT, 1002, 2, np.random.default_rng(0))
    log["group"] = np.where(log.arm % 2, "a", "b")
    fit = pg.fit(log, _TWO, 1)
    assert [arm.name for arm in fit.problem.arms] == ["ba"[int(unit) % 2] for unit in fit.units]
    assert not fit.arms_in_id_order
    fit.problem.replace(name="renamed").save(tmp_path / "renamed.json")
    fit.problem.replace(fit=None).save(tmp_path / "version-1.json")  # Only its name marks it.
    for problem in (fit.problem, *map(pg.load_problem, tmp_path.iterdir())):
        with pytest.raises(pg.PormabError, match="add a column 'group'"):
            pg.plan(problem, log.drop(columns="group"))
    with pytest.warns(UserWarning, match="wrong if the model is a fit.*add a column 'group'"):
        pg.plan(fit.problem.replace(fit=None), log.drop(columns="group"))
    with pytest.raises(pg.PormabError, match="group 'b', which the model has no arm for"):
        pg.plan(_TWO.replace(arms=_TWO.arms[:1]), log)
