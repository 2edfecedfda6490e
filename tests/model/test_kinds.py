import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pormab_gym as pg
from pormab_gym.model.kinds import kinds_of, one_kind

from support import joint_kernel, padded, random_arm


@given(
    st.integers(0, 2**32),
    st.lists(st.integers(1, 9), min_size=1, max_size=4),
    st.sampled_from(["current", "next"]),
)
def test_the_filter_of_a_mixture_is_bayes_rule_over_its_kinds(seed, sizes, timing):
    rng = np.random.default_rng(seed)
    kinds = [
        random_arm(rng, size, signal_from=timing, final_rewards=rng.random(size)) for size in sizes
    ]
    shares = rng.dirichlet(np.ones(len(kinds)))
    arm = pg.mixture(kinds, shares)
    belief, masses = arm.belief, [s * kind.belief for s, kind in zip(shares, kinds, strict=True)]
    for action, signal in rng.integers([3, 2], size=(6, 2)):
        belief = arm.update(belief, action, signal)
        masses = [m @ joint_kernel(k)[action, signal] for m, k in zip(masses, kinds, strict=True)]
    assert belief == pytest.approx(np.hstack(masses) / np.hstack(masses).sum())
    labels = kinds_of(arm)
    assert labels.tolist() == np.repeat(range(len(sizes)), sizes).tolist()
    for index, kind in enumerate(kinds):
        conditioned = one_kind(arm, np.flatnonzero(labels == index))
        for field in ("transitions", "signals", "rewards", "belief", "final_rewards"):
            assert getattr(conditioned, field) == pytest.approx(getattr(kind, field))


def test_states_that_cannot_be_reached_make_no_kind():
    rng = np.random.default_rng(0)
    assert kinds_of(padded(random_arm(rng), 40, rng)[0]).max() == 0
    arm = pg.mixture([random_arm(rng, 2) for _ in range(3)], [0.5, 0, 0.5])
    assert kinds_of(arm).tolist() == [0, 0, -1, -1, 1, 1]


def test_a_mixture_names_its_states_and_keeps_them_in_a_file(tmp_path):
    rng = np.random.default_rng(0)
    named = random_arm(rng, 2, name="keen", state_names=["a", "b"], signal_names=["x", "y"])
    arm = pg.mixture((kind for kind in [random_arm(rng, 1), named]), name="anyone")
    assert arm.state_names == ("kind 0: state 0", "keen: a", "keen: b")
    assert (arm.name, arm.signal_names, arm.belief[0]) == ("anyone", ("x", "y"), 0.5)
    pg.Problem([arm], 1).save(tmp_path / "kinds.json")
    assert pg.load_problem(tmp_path / "kinds.json").arms == (arm,)


@pytest.mark.parametrize(
    ("other", "shares", "message"),
    [
        ({"actions": 2}, None, r"kinds\[1\].n_actions is 2, but kinds\[0\].n_actions is 3"),
        ({"signals": 3}, None, r"kinds\[1\].n_signals is 3"),
        ({"costs": [0, 1, 3]}, None, r"kinds\[1\].costs is \[0.0, 1.0, 3.0\]"),
        ({"signal_from": "next"}, None, r"kinds\[1\].signal_from is 'next'"),
        ({"signal_names": ["y", "x"]}, None, r"kinds\[1\].signal_names is \('y', 'x'\)"),
        ({}, [1], r"shares has shape \(1,\)"),
        ({}, [3, 1], "shares sums to 4"),
        ({}, [1.5, -0.5], r"shares\[kind 1\] is -0.5"),
    ],
)
def test_kinds_that_do_not_fit_together_are_named(other, shares, message):
    rng = np.random.default_rng(0)
    with pytest.raises(pg.PormabError, match=message):
        pg.mixture([random_arm(rng, signal_names=["x", "y"]), random_arm(rng, **other)], shares)


def test_kinds_must_be_a_list_of_arms():
    arm = random_arm(np.random.default_rng(0))
    for kinds, message in [([], "at least one"), (arm, "a list"), ([arm, 3], r"kinds\[1\] is a")]:
        with pytest.raises(pg.PormabError, match=message):
            pg.mixture(kinds)
