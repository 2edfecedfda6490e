"""Test data, random arms, and slow but obvious versions of the maths."""

import csv
import itertools
import os
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st

import pormab_gym as pg

ROOT = Path(__file__).parents[1]
PLANNERS = [
    *("passive", "random", "greedy", "knapsack", "myopic", "lagrangian", "lagrangian-knapsack"),
    *("lp-update", "whittle", "rollout", "lookahead", "optimal", "open-loop"),
    *("tree-search", "thompson", "certainty-equivalent"),
]
_NUMBER = r"-?\d+(?:\.\d+)?"
TINY = ROOT / "tests" / "data" / "tiny"
TINY_VALUES = {
    row.pop("problem"): {key: float(value) for key, value in row.items()}
    for row in csv.DictReader((TINY / "values.csv").read_text().splitlines())
}


def tiny(name):
    return pg.load_problem(TINY / f"{name}.json")


def published_pomdps():
    """The folder of other people's .pomdp files, which may not be copied into this project."""
    folder = os.environ.get("PORMAB_POMDP_DIR")
    if not folder:
        pytest.skip("PORMAB_POMDP_DIR is not set")
    return Path(folder)


def random_arm(rng, states=3, actions=3, signals=2, **options):
    arguments = {
        "transitions": rng.dirichlet(np.full(states, 0.6), (actions, states)),
        "signals": rng.dirichlet(np.full(signals, 0.6), (actions, states)),
        "rewards": rng.random((actions, states)) * (1 + np.arange(actions)[:, None] / 2),
        "belief": rng.dirichlet(np.ones(states)),
    }
    return pg.Arm(**(arguments | options))


def observed_arm(transitions, rewards, **options):
    actions, states = np.shape(rewards)
    signals = np.tile(np.eye(states), (actions, 1, 1))
    return pg.Arm(transitions, signals, rewards, signal_from="next", **options)


def padded(arm, states, rng):
    """The arm among so many states, the rest of which it never reaches, and where its own are."""
    own, actions = rng.permutation(states)[: arm.n_states], range(arm.n_actions)
    moves = np.eye(states)[rng.integers(states, size=(arm.n_actions, states))]
    signals = np.eye(states)[rng.integers(states, size=(arm.n_actions, states))]
    rewards, belief = np.full((arm.n_actions, states), arm.rewards.min()), np.zeros(states)
    moves[:, own], signals[:, own], rewards[:, own], belief[own] = 0, 0, arm.rewards, arm.belief
    moves[np.ix_(actions, own, own)] = arm.transitions
    signals[np.ix_(actions, own, range(arm.n_signals))] = arm.signals
    return pg.Arm(moves, signals, rewards, arm.costs, belief, arm.signal_from), own


def powers_of_ten(least, most):
    return st.floats(least, most).map(lambda power: 10.0**power)


DISCOUNTS = st.one_of(
    st.floats(0, 1),
    powers_of_ten(-16, 0).map(lambda gap: 1 - gap),
    powers_of_ten(-8.5, -7.5).map(lambda gap: 1 - gap),  # where `1 - discount**2` is worst
    powers_of_ten(-320, 0),
    st.sampled_from([1.0, 0.0, 1 - 2.0**-53]),
)


@st.composite
def arms(draw, most_states=3, most_actions=3):
    """Small arms: negative rewards, absorbing states, mute signals, costs out of order."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    states, actions = draw(st.integers(1, most_states)), draw(st.integers(2, most_actions))
    timing = draw(st.sampled_from(["current", "next"]))
    arm = random_arm(rng, states, actions, draw(st.integers(1, 2)), signal_from=timing)
    if draw(st.booleans()):
        arm = arm.replace(rewards=arm.rewards - 2)
    if draw(st.booleans()):
        transitions = arm.transitions.copy()
        transitions[:, 0] = np.eye(states)[0]
        arm = arm.replace(transitions=transitions)
    if draw(st.booleans()):
        arm = arm.replace(signals=np.repeat(arm.signals[:, :1], states, axis=1))
    if draw(st.booleans()):
        arm = arm.replace(costs=[0, *rng.choice([0, 0.4, 1, 1.7, 3], actions - 1)])
    return arm


@st.composite
def problems(draw, most_arms=3, most_steps=3):
    """Problems small enough for brute force, with zero, binding and slack budgets."""
    return pg.Problem(
        draw(st.lists(arms(), min_size=1, max_size=most_arms)),
        budget=draw(st.sampled_from([1, 2, 0, 1.5, 100])),
        discount=draw(DISCOUNTS),
        horizon=draw(st.integers(1, most_steps)),
    )


def joint_kernel(arm):
    """[action, signal, state, next state]"""
    shown = "t" if arm.signal_from == "next" else "s"
    return np.einsum(f"ast,a{shown}o->aost", arm.transitions, arm.signals)


def tree_value(arm, belief, discount, prices):
    """One arm's best value over `len(prices)` steps, from the whole belief tree."""
    kernel = joint_kernel(arm)

    def value(mass, step):
        if step == len(prices):
            return mass @ arm.final_rewards
        return max(
            mass @ (arm.rewards[action] - prices[step] * arm.costs[action])
            + discount * sum(value(mass @ matrix, step + 1) for matrix in kernel[action])
            for action in range(arm.n_actions)
        )

    return value(np.asarray(belief), 0)


def feasible_actions(problem):
    return [
        joint
        for joint in itertools.product(*(range(arm.n_actions) for arm in problem.arms))
        if total_cost(problem, joint) <= problem.budget + 1e-9
    ]


def total_cost(problem, joint):
    return sum(arm.costs[action] for arm, action in zip(problem.arms, joint, strict=True))


_SPLINTERS = [
    *(b"", b"0", b"1", b"-1", b"2", b"0.5", b"1e400", b"1e-400", b"9" * 30, b"99999", b"NaN"),
    *(b"null", b"true", b"[]", b"{}", b'""', b"[", b"]", b'"', b",", b":", b"*", b"#", b"\n"),
    *(b"\x00", b"\xff", b'"\\u0000"', b'"\\ud800"', b"uniform", b"identity", b"reset", b"start"),
    *(b"include", b"exclude", b"T", b"O", b"R", b"states", "\u0663".encode()),
]


def mutated(data, rng):
    """`data` with a few of its tokens replaced, repeated or cut off."""
    tokens = re.findall(rb'"[^"\n]*"|[\w.]+|\s+|.', data, re.DOTALL)
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(tokens)), rng.randrange(len(tokens))
        tokens[at : at + rng.choice([0, 1, 1, 1, 5, 10_000 if rng.random() < 0.1 else 1])] = [
            rng.choice([rng.choice(_SPLINTERS), tokens[other], b"".join(tokens[other : other + 9])])
        ]
    return b"".join(tokens)


def agrees(shown, printed):
    """Whether the `shown` output is what was `printed`, but for spacing.

    `...` stands for any text. A decimal may be off by 0.1% and one in its last digit, since
    processors round differently, and a number after `~` by a tenth.
    """
    parts = re.split(rf"(~{_NUMBER}|-?\d+\.\d+)", " ".join(shown.split()))
    texts = [re.escape(text).replace(r"\ \.\.\.\ ", " .*?") for text in parts[::2]]
    pattern = f"({_NUMBER})".join(text.replace(r"\.\.\.", ".*?") for text in texts)
    match = re.fullmatch(pattern, " ".join(printed.split()))
    return bool(match) and all(
        float(found) == pytest.approx(float(number[1:]), rel=0.1)
        if number[0] == "~"
        else abs(float(found) - float(number))
        <= 1e-3 * abs(float(number)) + 1.01 * 10.0 ** -len(number.partition(".")[2])
        for number, found in zip(parts[1::2], match.groups(), strict=True)
    )
