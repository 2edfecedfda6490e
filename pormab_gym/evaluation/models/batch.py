"""Playing a batch of episodes in lockstep, and auditing it if some wrappers are unknown.

The audit replays the model's recorded choices, and compares all that passes between the layers:

1. One copy of the env replays the episodes in order, as a plain loop would. A difference shows that
   a wrapper carries something from one episode to the next, so they must be played one at a time.
2. Each episode is replayed with placeholders for the rewards and the hidden states. If nothing
   differs, the model acted on the signals alone, and the bound holds for it.
"""

import contextlib
import copy
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from ..._util.arrays import Ints
from ..._util.errors import PormabError, warn
from ...envs.observations import Env, episodes_under, layers_of
from ...model.problem import Problem
from .copying import Snapshot, shared_objects
from .episode import EnvCopy, Episode, Outcome, Record
from .global_generators import SeededGlobalGenerators, generators_among, get_state
from .policy import Policy
from .wrapper_stack import unknown_layers

REFERS_TO_THE_ENV = (
    "refers to the env by a name outside it, and each episode runs on a copy, so it could not be "
    "checked that what it reads there is constant; a wrapper should use self.env, and a model only "
    "its observations, or for masks a predict method that takes action_masks"
)
_UNREPEATABLE = (
    "does not repeat itself on one seed, so it could not be checked that it hides the states and "
    "rewards, or acts as in a plain loop. It reads a clock, or state outside the env, or a "
    "generator that nothing seeds; keep its state on itself, and draw from self.np_random"
)


class NotInLockstep(PormabError):
    """The episodes need the model's choices at different times."""


class EnvTemplate:
    """The state from which the next batch starts, which is at first that of the user's env.

    Attributes:
        audited: whether any wrapper is unknown.
        shared: by ID, the objects outside the env that all its copies share.
        generator_states: the state of each random generator among those objects.
    """

    def __init__(self, env: Env, problem: Problem, masked: bool, seed: int) -> None:
        self._reported: set[str] = set()
        self.shared, tied_layers = shared_objects(env)
        for name in tied_layers:
            self.report_unverified(name, REFERS_TO_THE_ENV)
        generators = generators_among(list(self.shared.values()))
        self.generator_states = {generator: get_state(generator) for generator in generators}
        env = Snapshot(env, self.shared).copy()
        episodes = episodes_under(env, self)
        episodes.instances = None  # Only the problem that is scored may be played.
        episodes.simulator.problem = problem
        for depth, layer in enumerate(layers_of(env)):
            for index, space in enumerate((layer.observation_space, layer.action_space)):
                if space._np_random is None:  # A wrapper may sample from it.
                    sequence = np.random.SeedSequence([seed, depth, index])
                    space.seed(int(sequence.generate_state(1)[0]))
        self.audited = bool(unknown_layers(env))
        self.snapshot = Snapshot(EnvCopy(env, masked, self.audited), self.shared)

    def report_unverified(self, name: str, reason: str) -> None:
        if name not in self._reported:
            self._reported.add(name)
            warn(f"the score is unverified: {name} {reason}")


class Batch:
    """Episodes on copies of the env, whose observations go to the model together."""

    def __init__(self, template: EnvTemplate, policy: Policy, records: list[Record]) -> None:
        self._template = template
        self._policy = policy
        self._seed = records[0].seed
        self._generators = self._fresh_generators()
        self._context = self._generators if template.audited else contextlib.nullcontext()
        self._move = 0
        policy.reset(self._seed)
        with self._context:
            self._episodes = [Episode(template.snapshot, each, template.shared) for each in records]

    def _fresh_generators(self) -> SeededGlobalGenerators:
        return SeededGlobalGenerators(self._seed, 0, others=self._template.generator_states)

    def observe(self, outcomes: Sequence[Outcome]) -> None:
        """Take in the outcome of the last move in each episode."""
        with self._context:
            for episode, outcome in zip(self._episodes, outcomes, strict=True):
                episode.confirm(self._move, outcome, keep=self._template.audited)
        self._move += 1

    def next_actions(self) -> Ints:
        """Let the model choose until each env moves, and return the actions `[episode, arm]`."""
        envs = [episode.env for episode in self._episodes]
        while not all(moved := [env.moves > self._move for env in envs]):
            if any(moved):
                raise NotInLockstep(
                    f"{envs[0].env} takes steps of unequal length, so play one episode at a time"
                )
            with self._context:
                masks = [env.action_masks() for env in envs]
            choices = self._policy([env.observation for env in envs], masks)
            with self._context:
                for env, choice in zip(envs, choices, strict=True):
                    env.record.choices.append(copy.deepcopy(choice))  # A wrapper may change it.
                    env.step(choice)
        return np.array([env.pending[self._move].action for env in envs])

    def audit(self, may_play_again: bool) -> bool:
        """Check the finished episodes, and leave the template as a plain loop would leave the env.

        Returns False if the episodes must be played again, one at a time.
        """
        template = self._template
        env, generators = self._episodes[0].env, self._generators
        is_plain_loop = True
        if len(self._episodes) > 1:
            env, generators = template.snapshot.copy(), self._fresh_generators()
            differences = (_first_to_differ(each, env, generators) for each in self._episodes)
            is_plain_loop = not any(differences)
        if may_play_again and not is_plain_loop:
            return False
        for episode in self._episodes:
            self._check_for_leaks(episode)
        if is_plain_loop:
            template.snapshot = env.snapshot(template.shared)
            for generator in template.generator_states:
                template.generator_states[generator] = generators.states[generator]
        return True

    def _check_for_leaks(self, episode: Episode) -> None:
        culprit = self._differs_when_blanked(episode, rewards=True, states=True)
        if culprit is None:
            return
        if erratic := self._differs_when_blanked(episode, rewards=False, states=False):
            self._template.report_unverified(erratic, _UNREPEATABLE)
        elif reader := self._differs_when_blanked(episode, rewards=True, states=False):
            raise PormabError(
                f"{reader} lets rewards decide what the model sees or does. Rewards reveal the "
                "hidden states, so the bound does not hold for such a policy, and it has no score; "
                "train without that wrapper"
            )
        else:
            raise PormabError(
                f"{culprit} lets the hidden states decide what the model sees or does, so the "
                "bound does not hold for it; train without that wrapper"
            )

    def _differs_when_blanked(self, episode: Episode, rewards: bool, states: bool) -> str | None:
        env = self._template.snapshot.copy()
        env.blank_rewards, env.blank_states = rewards, states
        return _first_to_differ(episode, env, self._fresh_generators())


def _first_to_differ(
    episode: Episode, env: EnvCopy, generators: SeededGlobalGenerators
) -> str | None:
    """Replay `episode` on `env`, and name the first layer, if any, to pass on something else."""
    with generators:
        env.reset(episode.record)
        env.replay_choices()
    for played, replayed in zip_longest(episode.env.trace, env.trace):
        if played != replayed:
            name, _ = played or replayed
            return str(name)
    return None
