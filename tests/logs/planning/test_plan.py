import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pormab_gym as pg

from patients import PATIENT, drawn, frame
from support import joint_kernel, random_arm, tree_value

PROBLEM = pg.Problem([PATIENT], 3, 0.9, 12)
LOG = frame(
    [
        ("007", 1, "visit", "low"),
        ("8", 1, "Call", "HIGH"),
        ("8", 3, "visit", "high"),
        ("=9", 2, "visit", "low"),
        ("new", 3, "None", None),
    ]
)


# By chance, a small random log can look like a log of events.
@pytest.mark.filterwarnings("ignore:.*show only signal")
@given(st.integers(0, 2**32), st.sampled_from(["current", "next"]))
def test_beliefs_are_the_filters(seed, timing):
    rng = np.random.default_rng(seed)
    arm = random_arm(rng, signal_from=timing)
    log = drawn(arm, 4, 6, rng, unseen=0.3)
    log = log[(rng.random(len(log)) < 0.6) | (log.arm == 0) | (log.step == 3)]
    plan, kernel = pg.plan(pg.Problem([arm], 2, horizon=1), log), joint_kernel(arm)
    for (_, rows), actual in zip(log.groupby("arm"), plan.beliefs, strict=True):
        belief = arm.belief
        rows = rows.set_index("step")
        for step in range(int(rows.index.min()), 6):
            action, signal = (
                rows.loc[step, ["action", "signal"]] if step in rows.index else (0, np.nan)
            )
            matrices = kernel[int(action)]
            belief = belief @ (matrices.sum(axis=0) if np.isnan(signal) else matrices[int(signal)])
        np.testing.assert_allclose(actual, belief / belief.sum(), atol=1e-12)


@given(st.integers(0, 2**32), st.sampled_from([0, 1, 2.5, 4, 100]), st.booleans())
def test_a_last_step_gets_the_best_actions_that_fit(seed, budget, required):
    rng = np.random.default_rng(seed)
    arm = random_arm(rng, costs=[0, 1, 1.5], final_rewards=rng.random(3))
    require = {2: 1} if required and budget >= 1 else {}
    log = drawn(arm, 4, 3, rng)
    plan = pg.plan(pg.Problem([arm], 9, 0.9), log, budget=budget, steps_left=1, require=require)
    values = plan.beliefs @ (arm.rewards + 0.9 * arm.transitions @ arm.final_rewards).T
    gains, units = values - values[:, :1], range(4)
    allowed = [
        joint
        for joint in map(list, itertools.product(range(3), repeat=4))
        if arm.costs[joint].sum() <= budget and (not require or joint[2] == 1)
    ]
    assert plan.actions.tolist() in allowed
    np.testing.assert_allclose(plan.gains, gains[units, plan.actions], atol=1e-9)
    assert plan.gains.sum() == pytest.approx(
        max(gains[units, actions].sum() for actions in allowed)
    )


def test_with_budget_to_spare_gains_are_those_of_the_whole_belief_tree():
    plan = pg.plan(PROBLEM, LOG, budget=100, steps_left=4, require={"8": "call"})
    kernel = joint_kernel(PATIENT)
    for belief, action, gain in zip(plan.beliefs, plan.actions, plan.gains, strict=True):
        later = [
            sum(tree_value(PATIENT, belief @ m, 0.9, [0] * 3) for m in by_signal)
            for by_signal in kernel
        ]
        assert gain == pytest.approx(0.9 * (later[action] - later[0]), abs=1e-6)


def test_the_table(tmp_path):
    plan = pg.plan(PROBLEM, LOG)
    table = plan.to_frame()
    assert list(table) == ["arm", "action", "cost", "gain", "p(ill)", "p(well)"]
    assert table.arm.tolist() == ["007", "8", "=9", "new"]
    assert table["p(ill)"].tolist() == pytest.approx([0.487, 0.05, 0.41, 0.55])
    assert (table.cost.sum(), plan.step, table.action[1]) == (3, "4", "None")
    plan.save(tmp_path / "today.csv")
    saved = pd.read_csv(tmp_path / "today.csv", dtype={"arm": str}, keep_default_na=False)
    assert saved.arm.tolist() == ["new", "007", "'=9", "8"]


def test_kinds_get_columns_of_their_own():
    arm = pg.mixture([PATIENT.replace(name="keen"), PATIENT.replace(name="deaf")], [0.7, 0.3])
    table, plain = (
        pg.plan(PROBLEM.replace(arms=[model]), LOG).to_frame() for model in (arm, PATIENT)
    )
    assert list(table)[4:] == ["p(ill)", "p(well)", "p(keen)", "p(deaf)"]
    np.testing.assert_allclose(table["p(ill)"], plain["p(ill)"])
    np.testing.assert_allclose(table["p(keen)"], 0.7)


def test_the_same_input_gives_the_same_plan_among_ties_and_in_any_order():
    log = drawn(PATIENT, 900, 9, np.random.default_rng(0))
    plans = [pg.plan(PROBLEM, log.sample(frac=1, random_state=n), budget=101) for n in range(2)]
    assert plans[0].to_frame().equals(plans[1].to_frame())
    assert plans[0].costs.sum() == 101


def test_units_are_left_out_or_required():
    plan = pg.plan(PROBLEM, LOG, leave_out="new", require={8: "Visit", "007": 0})
    assert dict(zip(plan.units, plan.actions, strict=True)) == {"007": 0, "8": 2, "=9": 1}


def test_the_steps_left_are_the_last_of_a_budget_for_each():
    problem = PROBLEM.replace(budget=[4, 1, 2, 0], horizon=4)
    assert [pg.plan(problem, LOG, steps_left=left).costs.sum() for left in (4, 3, 2)] == [4, 1, 2]
    with pytest.warns(UserWarning, match="today gets the first"):
        assert pg.plan(problem, LOG).budget == 4
    with pytest.raises(pg.PormabError, match="budgets for 4 steps"):
        pg.plan(problem, LOG, steps_left=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"leave_out": [7]}, "leave_out: .* has no unit '7'; did you mean '007'"),
        ({"leave_out": LOG.arm}, "every unit"),
        ({"require": {"8": "phone"}}, "no action 'phone'; give one of 'None', 'call', 'visit'"),
        ({"require": {"8": 2, "new": 2}}, "cost 4 and the budget is 3"),
        ({"require": {"8": 2}, "leave_out": ["8"]}, "both left out and required"),
        ({"require": ["8"]}, "give a dict"),
        ({"budget": -1}, "budget must be"),
        ({"steps_left": 0}, "steps_left must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(pg.PormabError, match=message):
        pg.plan(PROBLEM, LOG, **options)


def test_a_cell_may_hold_an_action_a_signal_or_both():
    cells = [["007", "visit: low", None, None], ["8", "high", None, "visit/high"]]
    cells += [["=9", None, "Visit, low", "NA"], ["new", None, None, "None"]]
    wide = pd.DataFrame(cells, columns=["arm", 1, 2, 3])
    plan = pg.plan(PROBLEM, pg.read_log(wide, default_action="call"))
    assert plan.to_frame().equals(pg.plan(PROBLEM, LOG).to_frame())


@pytest.mark.parametrize(("episodes", "ending"), [(1, ".csv"), (3, ".xlsx")])
def test_recorded_episodes_lead_to_the_beliefs_that_the_agent_had(tmp_path, episodes, ending):
    rng, seen = np.random.default_rng(0), []
    odd = random_arm(rng, action_names=["=x", "NA", "na"], signal_names=["1", "0"], name="-a")
    twins = random_arm(rng, 2, 2, signal_names=["same", "same"], signal_from="next")
    problem, path = pg.Problem([odd, twins, odd, PATIENT], 7, horizon=6), tmp_path / f"log{ending}"

    class Recorder(pg.Agent):
        def act(self, view):
            seen.append(view.beliefs.reshape(-1, 3))
            return (view.signals + view.step + np.arange(4)) % [3, 2, 3, 3]

    pg.evaluate(problem, Recorder(), episodes, reduce_variance=False)
    wanted = seen[-1]
    pg.evaluate(problem.replace(horizon=5), Recorder(), episodes, reduce_variance=False, log=path)
    np.testing.assert_allclose(pg.plan(problem, path, steps_left=1).beliefs, wanted, atol=1e-12)


def test_a_log_without_signals_is_planned_with_a_warning():
    with pytest.warns(UserWarning, match="every signal is blank"):
        assert pg.plan(PROBLEM, LOG.assign(signal=None)).beliefs[1, 0] == pytest.approx(0.16125)


def test_a_plan_never_replaces_its_log(tmp_path):
    LOG.to_csv(path := tmp_path / "log.csv", index=False)
    with pytest.raises(pg.PormabError, match="never overwritten"):
        pg.plan(PROBLEM, path).save(path)


def test_steps_of_another_length_than_the_fits_are_noticed(tmp_path):
    log = LOG.assign(step=LOG.step.map({1: "2026-01-05", 2: "2026-01-12", 3: "2026-01-19"}))
    fit = pg.fit(log, PROBLEM, 1)
    assert (fit.step_length, fit.problem.name) == ("a week", "fitted to steps of a week")
    renamed = fit.problem.replace(name="renamed")
    renamed.save(tmp_path / "renamed.json")
    fit.problem.replace(fit=None).save(tmp_path / "version-1.json")  # Only its name marks it.
    for problem in (fit.problem, renamed, *map(pg.load_problem, tmp_path.iterdir())):
        with pytest.warns(UserWarning, match="are of a day, and .* fitted to steps of a week"):
            pg.plan(problem, pg.read_log(log, every="day"))
        pg.plan(problem, log)
    with pytest.raises(pg.PormabError, match=r"not a Fit; give its \.problem"):
        pg.plan(fit, log)


def test_a_dash_is_passive_whatever_the_default_and_seen_states_go_by_their_names():
    log = frame([("a", 0, "-", "-"), ("b", 0, None, None), ("c", 0, None, "Well")])
    problem = PROBLEM.replace(arms=[PATIENT.replace(signals="observed")])
    plan = pg.plan(problem, pg.read_log(log, default_action="call"))
    assert plan.beliefs[:, 0].tolist() == pytest.approx([0.55, 0.35, 0])
