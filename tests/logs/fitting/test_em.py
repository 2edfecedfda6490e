import itertools

import numpy as np
import pytest
from hmmlearn.hmm import CategoricalHMM
from hypothesis import given
from hypothesis import strategies as st

import pormab_gym as pg
from pormab_gym.logs.fitting.em import EmRun
from pormab_gym.logs.fitting.groups import grouped
from pormab_gym.logs.fitting.population import MOVES, SHARES, SIGNALS, START, Population
from pormab_gym.logs.fitting.prior import Prior

from patients import drawn, frame
from support import padded, random_arm

SEEDS = st.integers(0, 2**32)
TIMINGS = st.sampled_from(["current", "next"])


def histories(log, arm):
    return grouped(pg.read_log(log), pg.Problem([arm], 1))[0].histories


def one_step(population, steps, chances):
    return EmRun(population, steps, Prior(population, 0), chances).step(chances)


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
    population = Population(arm, 1, learn_signals=True)
    likelihood, chances = one_step(population, histories(log, arm), population.guessed)
    assert likelihood == pytest.approx(peer.score(*data), rel=1e-12)
    peer.fit(*data)
    ours = population.arm(chances, None)
    np.testing.assert_allclose(ours.belief, peer.startprob_, atol=1e-10)
    np.testing.assert_allclose(ours.transitions[0], peer.transmat_, atol=1e-10)
    np.testing.assert_allclose(ours.signals[0], peer.emissionprob_, atol=1e-10)


def by_every_path(population, chances, units):
    """The log-likelihood, and each entry's expected count."""
    guess, keys = (
        population.guess,
        np.array([population.table, population.kind, population.row, population.column]).T,
    )
    entry = {tuple(key): at for at, key in enumerate(keys.tolist())}
    states, total, counts = guess.n_states, 0.0, np.zeros(len(chances))
    for steps in units:
        mass, own = 0.0, np.zeros(len(chances))
        paths = itertools.product(range(states), repeat=len(steps) + 1)
        for kind, path in itertools.product(range(population.kinds), paths):
            used = [(SHARES, 0, 0, kind), (START, kind, 0, path[0])]
            for step, (action, signal) in enumerate(steps):
                if guess.signal_from == "next" or step + 1 < len(steps):  # or it shows nowhere
                    used.append((MOVES, kind, action * states + path[step], path[step + 1]))
                elif path[-1]:
                    used.append(None)
                if signal is not None:
                    shown = path[step + (guess.signal_from == "next")]
                    used.append((SIGNALS, 0, action * states + shown, signal))
            if all(key in entry for key in used):
                places = [entry[key] for key in used]
                mass += (weight := chances[places].prod())
                np.add.at(own, places, weight)
        total, counts = total + np.log(mass), counts + own / mass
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
    population = Population(arm, kinds, learn_signals=True)
    chances = population.normalised(rng.random(len(population.guessed)))
    likelihoods, counts = population.expected(chances, histories(frame(rows), arm))
    likelihood, wanted = by_every_path(population, chances, units)
    assert likelihoods.sum() == pytest.approx(likelihood, abs=1e-10)
    np.testing.assert_allclose(counts, wanted, atol=1e-10)


@given(SEEDS, TIMINGS, st.integers(1, 3), st.sampled_from([0, 1e-3, 2, 50]), st.booleans())
def test_the_objective_never_falls(seed, timing, kinds, prior, learn_signals):
    rng = np.random.default_rng(seed)
    truth, guess = (random_arm(rng, 3, 2, 2, signal_from=timing) for _ in range(2))
    steps = histories(drawn(truth, 8, 12, rng, unseen=0.3), guess)
    population = Population(guess, kinds, learn_signals)
    start = population.normalised(rng.random(len(population.guessed)))
    climb = EmRun(population, steps, Prior(population, prior, steady=seed % 3 == 0), start).run(25)
    assert np.diff(climb.objectives).min() > -1e-9
    assert climb.objectives[-1] > climb.objectives[0]


@pytest.mark.parametrize("timing", ["current", "next"])
def test_a_sparse_arm_is_fitted_as_its_dense_part(timing):
    rng = np.random.default_rng(1)
    arm = random_arm(rng, signal_from=timing)
    large, own = padded(arm, 60, rng)
    log = drawn(arm, 30, 20, rng, unseen=0.2)
    found = []
    for guess in (arm, large):
        population = Population(guess, 1, learn_signals=True)
        likelihood, chances = one_step(population, histories(log, guess), population.guessed)
        found.append((likelihood, population.arm(chances, None)))
    assert found[1][0] == pytest.approx(found[0][0], rel=1e-12)
    np.testing.assert_allclose(found[1][1].transitions[:, own][..., own], found[0][1].transitions)
    np.testing.assert_allclose(found[1][1].signals[:, own, :2], found[0][1].signals)


def test_a_long_history_does_not_underflow():
    coin = pg.Arm([[[0.5, 0.5]] * 2], [[[0.25, 0.75]] * 2], [0, 1])
    log = frame([("a", step, 0, 0) for step in range(20_000)])
    population = Population(coin, 2, learn_signals=False)
    likelihood = one_step(population, histories(log, coin), population.guessed)[0]
    assert likelihood == pytest.approx(20_000 * np.log(0.25), rel=1e-12)
