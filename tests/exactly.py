"""Problems from the whole range of the inputs, and their values in exact fractions."""

import itertools
from fractions import Fraction

import numpy as np
from hypothesis import strategies as st

import pormab_gym as pg

from support import DISCOUNTS, arms, powers_of_ten

SCALES = st.one_of(st.just(1.0), powers_of_ten(-12, 12), powers_of_ten(-320, 80))
# Of rewards and of costs, with a ratio that the solvers take.
UNITS = st.tuples(SCALES, SCALES).map(lambda pair: (pair[0], max(pair[1], pair[0] * 1e-130)))


@st.composite
def wide_arms(draw, reward_unit=1.0, cost_unit=1.0, most_states=3):
    """Also chances near 0 and 1, rewards far from 0, and one action far worse than the rest."""
    arm, rng = draw(arms(most_states)), np.random.default_rng(draw(st.integers(0, 2**32)))
    changes = {}
    for field in ("transitions", "signals", "belief"):
        rows = getattr(arm, field)
        if draw(st.booleans()):
            small = draw(st.one_of(powers_of_ten(-18, 0), powers_of_ten(-300, 0)))
            rows = rows * np.where(rng.random(rows.shape) < 0.5, small, 1)
            changes[field] = rows / rows.sum(axis=-1, keepdims=True)
    rewards = arm.rewards + draw(st.one_of(st.just(0.0), powers_of_ten(0, 16)))
    rewards[-1] -= draw(st.one_of(st.just(0.0), powers_of_ten(0, 16)))
    return arm.replace(rewards=reward_unit * rewards, costs=cost_unit * arm.costs, **changes)


@st.composite
def wide_problems(draw, most_steps=3):
    units = draw(UNITS)
    return pg.Problem(
        draw(st.lists(wide_arms(*units), min_size=1, max_size=2)),
        budget=units[1]
        * draw(st.one_of(st.sampled_from([1, 2, 0]), st.floats(0, 7), powers_of_ten(-12, 12))),
        discount=draw(DISCOUNTS),
        horizon=draw(st.integers(1, most_steps)),
    )


def fractions(array):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(array, float))


def distributions(array):
    """A stored row misses 1 by rounding. It stands for the row that does not."""
    rows = fractions(array)
    return rows / rows.sum(axis=-1, keepdims=True)


class ExactArm:
    def __init__(self, arm):
        self.rewards, self.costs = fractions(arm.rewards), fractions(arm.costs)
        self.belief, self.moves = distributions(arm.belief), distributions(arm.transitions)
        signals = distributions(arm.signals).transpose(0, 2, 1)
        shown = signals[:, :, None, :] if arm.signal_from == "next" else signals[..., None]
        self.kernel = self.moves[:, None] * shown  # [action, signal, state, next state]

    def best(self, discount, prices, mass=None):
        """The best policy's value net of `prices[step]`, and its discounted spend."""
        mass, options = self.belief if mass is None else mass, []
        for reward, cost, matrices in zip(self.rewards, self.costs, self.kernel, strict=True):
            value, spend = mass @ (reward - prices[0] * cost), mass.sum() * cost
            for matrix in matrices if len(prices) > 1 else ():
                later = self.best(discount, prices[1:], mass @ matrix)
                value, spend = value + discount * later[0], spend + discount * later[1]
            options.append((value, spend))
        return max(options)

    def endless(self, discount, policy, payments):
        """`[state]`: the discounted sum of `payments[action, state]`, under `policy[state]`."""
        states = np.arange(len(policy))
        system = fractions(np.eye(len(policy))) - discount * self.moves[policy, states]
        rows = np.c_[system, payments[policy, states]]
        for pivot in states:
            rows[pivot] /= rows[pivot, pivot]
            rows[states != pivot] -= np.outer(rows[states != pivot, pivot], rows[pivot])
        return rows[:, -1]

    def observed_scores(self, discount, price):
        """`[action, state]`: an endless, fully observed arm's action values."""
        net, policy = self.rewards - price * self.costs[:, None], np.zeros(len(self.belief), int)
        while True:  # policy iteration
            values = self.endless(discount, policy, net)
            scores = net + discount * self.moves @ values
            if (scores.max(axis=0) == values).all():
                return scores
            policy = scores.argmax(axis=0)


def optimum(problem):
    """Over the whole tree of joint actions and signals."""
    models, discount = [ExactArm(arm) for arm in problem.arms], Fraction(problem.discount)
    joints = [
        joint
        for joint in itertools.product(*(range(len(model.costs)) for model in models))
        if sum(m.costs[a] for m, a in zip(models, joint, strict=True))
        <= Fraction(problem.budget) * (1 + Fraction(9999, 10**13))
    ]

    def value(beliefs, left):
        totals = []
        for joint in joints:
            parts = list(zip(models, beliefs, joint, strict=True))
            totals.append(sum(belief @ model.rewards[action] for model, belief, action in parts))
            outcomes = ([b @ matrix for matrix in model.kernel[a]] for model, b, a in parts)
            for masses in itertools.product(*outcomes) if left > 1 else ():
                if chance := np.prod([mass.sum() for mass in masses]):
                    following = [mass / mass.sum() for mass in masses]
                    totals[-1] += discount * chance * value(following, left - 1)
        return max(totals)

    return value([model.belief for model in models], problem.horizon)


def dual(problem, prices):
    """The Lagrangian at `prices[step]`, and its slope if they all rise together."""
    discount, budget = Fraction(problem.discount), Fraction(problem.budget)
    value, spend = np.sum([ExactArm(arm).best(discount, prices) for arm in problem.arms], axis=0)
    allowances = np.array([budget * discount**step for step in range(problem.horizon)])
    return value + allowances @ prices, allowances.sum() - spend


def one_price_relaxation(problem):
    """The lowest point of the dual, by cutting planes from a rising and a falling line."""

    def line(price):
        value, slope = dual(problem, [price] * problem.horizon)
        return value - price * slope, slope

    falling, rising = line(Fraction(0)), line(Fraction(10) ** 5000)
    while falling[1] < 0:
        price = (falling[0] - rising[0]) / (rising[1] - falling[1])
        found = line(price)
        if found[0] + price * found[1] == falling[0] + price * falling[1]:
            return found[0] + price * found[1]
        falling, rising = (found, rising) if found[1] < 0 else (falling, found)
    return falling[0]
