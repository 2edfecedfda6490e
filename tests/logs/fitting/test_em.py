import itertools

import numpy as np
import pytest
from hmmlearn.hmm import CategoricalHMM
from hypothesis import given
from hypothesis import strategies as st

import pormab_gym as pg
from pormab_gym.logs.fitting.em import EmRun
from pormab_gym.logs.fitting.groups import split_into_groups
from pormab_gym.logs.fitting.mixture_model import SHARES, SIGNALS, START, TRANSITIONS, MixtureModel
from pormab_gym.logs.fitting.prior import Prior

from patients import drawn, frame
from support import padded, random_arm

SEEDS = st.integers(0, 2**32)
TIMINGS = st.sampled_from(["current", "next"])


def histories(log, arm):
    return split_into_groups(pg.read_log(log), pg.Problem([arm], 1))[0].histories


def one_step(model, steps, probabilities):
    return EmRun(model, steps, Prior(model, 0), probabilities).step(probabilities)


@pytest.mark.parametrize("states", [2, 3, 7, 20])
def test_with_one_action_a_step_is_hmmlearns(states):
    rng = np.random.default_rng(states)
    arm = random_arm(rng, states, 1, 4)
    log = drawn(arm, 12, 400, rng).sort_values(["arm", "step"])
    log = log[log.step >= 30 * log.arm]
    peer = CategoricalHMM(states, n_features=4, n_iter=1, init_params="", algorithm="map")
    peer.startprob_, peer.transmat_ = arm.belief, arm.transitions[0]
    peer.emissionprob_ = arm.signals[0]
    data = log[["signal"]].to_numpy(int), log.groupby("arm").size().to_numpy()
    model = MixtureModel(arm, 1, learn_signals=True)
    likelihood, probabilities = one_step(model, histories(log, arm), model.guessed)
    assert likelihood == pytest.approx(peer.score(*data), rel=1e-12)
    peer.fit(*data)
    ours = model.to_arm(probabilities, None)
    np.testing.assert_allclose(ours.belief, peer.startprob_, atol=1e-10)
    np.testing.assert_allclose(ours.transitions[0], peer.transmat_, atol=1e-10)
    np.testing.assert_allclose(ours.signals[0], peer.emissionprob_, atol=1e-10)


def by_every_path(model, probabilities, units):
    """The log-likelihood, and each entry's expected count."""
    guess = model.guess
    keys = np.array([model.table, model.kind, model.row, model.column]).T
    entry = {tuple(key): index for index, key in enumerate(keys.tolist())}
    states, total, counts = guess.n_states, 0.0, np.zeros(len(probabilities))
    for steps in units:
        mass, unit_counts = 0.0, np.zeros(len(probabilities))
        paths = itertools.product(range(states), repeat=len(steps) + 1)
        for kind, path in itertools.product(range(model.n_kinds), paths):
            used = [(SHARES, 0, 0, kind), (START, kind, 0, path[0])]
            for step, (action, signal) in enumerate(steps):
                if guess.signal_from == "next" or step + 1 < len(steps):  # or it shows nowhere
                    used.append((TRANSITIONS, kind, action * states + path[step], path[step + 1]))
                elif path[-1]:
                    used.append(None)
                if signal is not None:
                    shown = path[step + (guess.signal_from == "next")]
                    used.append((SIGNALS, 0, action * states + shown, signal))
            if all(key in entry for key in used):
                places = [entry[key] for key in used]
                mass += (weight := probabilities[places].prod())
                np.add.at(unit_counts, places, weight)
        total, counts = total + np.log(mass), counts + unit_counts / mass
    return total, counts


@given(SEEDS, TIMINGS, st.integers(1, 3), st.integers(1, 3), st.booleans())
def test_with_actions_gaps_and_kinds_a_step_is_brute_forces(seed, timing, states, kinds, zeros):
    rng = np.random.default_rng(seed)
    arm = random_arm(rng, states, 2, 2, signal_from=timing)
    if zeros:
        upper = np.triu(arm.transitions + 0.01)
        arm = arm.replace(transitions=upper / upper.sum(axis=2, keepdims=True))
    rows, units = [], []
    for unit, first in enumerate([0, *rng.integers(4, size=3)]):
        units.append([])
        for step in range(first, 4):
            action, signal = int(rng.integers(2)), [0, 1, None][rng.integers(3)]
            if unit and step > first and rng.random() < 0.3:
                action, signal = 0, None
            else:
                rows.append((unit, step, action, signal))
            units[-1].append((action, signal))
    model = MixtureModel(arm, kinds, learn_signals=True)
    probabilities = model.normalised(rng.random(len(model.guessed)))
    likelihoods, counts = model.e_step(probabilities, histories(frame(rows), arm))
    likelihood, wanted = by_every_path(model, probabilities, units)
    assert likelihoods.sum() == pytest.approx(likelihood, abs=1e-10)
    np.testing.assert_allclose(counts, wanted, atol=1e-10)


@given(SEEDS, TIMINGS, st.integers(1, 3), st.sampled_from([0, 1e-3, 2, 50]), st.booleans())
def test_the_objective_never_falls(seed, timing, kinds, prior, learn_signals):
    rng = np.random.default_rng(seed)
    truth, guess = (random_arm(rng, 3, 2, 2, signal_from=timing) for _ in range(2))
    steps = histories(drawn(truth, 8, 12, rng, unseen=0.3), guess)
    model = MixtureModel(guess, kinds, learn_signals)
    start = model.normalised(rng.random(len(model.guessed)))
    run = EmRun(model, steps, Prior(model, prior, constant_pull=seed % 3 == 0), start).run(25)
    assert np.diff(run.objectives).min() > -1e-9
    assert run.objectives[-1] > run.objectives[0]


@pytest.mark.parametrize("timing", ["current", "next"])
def test_a_sparse_arm_is_fitted_as_its_dense_part(timing):
    rng = np.random.default_rng(1)
    arm = random_arm(rng, signal_from=timing)
    large, states = padded(arm, 60, rng)
    log = drawn(arm, 30, 20, rng, unseen=0.2)

    def step_from(guess):
        model = MixtureModel(guess, 1, learn_signals=True)
        likelihood, probabilities = one_step(model, histories(log, guess), model.guessed)
        return likelihood, model.to_arm(probabilities, None)

    dense_likelihood, dense = step_from(arm)
    sparse_likelihood, sparse = step_from(large)
    assert sparse_likelihood == pytest.approx(dense_likelihood, rel=1e-12)
    np.testing.assert_allclose(sparse.transitions[:, states][..., states], dense.transitions)
    np.testing.assert_allclose(sparse.signals[:, states, :2], dense.signals)


def test_a_long_history_does_not_underflow():
    coin = pg.Arm([[[0.5, 0.5]] * 2], [[[0.25, 0.75]] * 2], [0, 1])
    log = frame([("a", step, 0, 0) for step in range(20_000)])
    model = MixtureModel(coin, 2, learn_signals=False)
    likelihood = one_step(model, histories(log, coin), model.guessed).objective
    assert likelihood == pytest.approx(20_000 * np.log(0.25), rel=1e-12)
