"""The proof that a model's scored episodes are those of a plain loop over its env.

The episodes were played side by side, on copies of the wrappers that were told no rewards and no
states. One copy that is told everything now plays them in order, with the same choices. If every
layer again gets and gives the same, then so would the model, and nothing hidden has reached it.
"""

import contextlib
import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..._util.errors import PormabError
from ...envs.observations import Env
from .global_luck import GlobalLuck
from .outside import Peeks, standing_in
from .wrapped_episode import Choice, Move, Reveal, Sight, Start, Trace, WrappedEpisode
from .wrapper_stack import Snapshot

_UNREPEATABLE = (
    "does not repeat itself on one seed: it reads a clock, or state outside the env, or draws from "
    "a generator that nothing seeds; keep its state on itself, and draw from self.np_random"
)
_REASONS = {
    Reveal.NOTHING: _UNREPEATABLE,
    Reveal.STATES: (
        "lets the hidden states decide what the model sees or does, so the bound does not hold for "
        "it; train without that wrapper"
    ),
    Reveal.REWARDS: (
        "lets rewards decide what the model sees or does. Rewards reveal the hidden states, so the "
        "bound does not hold for such a policy, and it has no score; train without that wrapper"
    ),
}


class Record(NamedTuple):
    """An episode as it was played."""

    start: Start
    answers: list[Any]  # the choices and the sights, in order
    trace: Trace


class _Exhausted(BaseException):
    """A replay asks what the record cannot answer, so it has departed from it."""


class Before(NamedTuple):
    """All that earlier episodes leave for the next."""

    env: Snapshot
    generators: list[tuple[Any, Any]]  # those outside the env, with their states
    suspects: list[bool]  # [layer]

    def luck(self, first: Start) -> GlobalLuck:
        """The wrappers', in the batch that begins with `first`."""
        return GlobalLuck(first.seed, 0, others=self.generators)


class Audit(NamedTuple):
    env: Env  # the user's own, which is never stepped
    before: Before
    records: Sequence[Record]
    masked: bool
    peeks: Peeks

    def passed(self) -> Before | None:
        """What the episodes leave. None if they would pass only when played one at a time.

        Raises for a wrapper that cannot pass either way.
        """
        witness, luck = self.before.env.copy(), self.before.luck(self.records[0].start)
        for index, record in enumerate(self.records):
            if culprit := record.trace.departure(self._replay(witness, luck, record)):
                self._refuse_what_is_hidden(index)
                if len(self.records) == 1:
                    raise PormabError(f"{culprit} {_UNREPEATABLE}")
                return None  # a wrapper carries something from one episode into another
        return self.before._replace(
            env=Snapshot(witness, self.before.env.outside), generators=luck.others
        )

    def _refuse_what_is_hidden(self, episode: int) -> None:
        """Reveal more and more in one episode, to see whether that makes the difference."""

        def trace(reveal: Reveal) -> Trace:
            env, luck = self.before.env.copy(), self.before.luck(self.records[0].start)
            for record in self.records[:episode]:
                self._replay(env, luck, record)
            return self._replay(env, luck, self.records[episode], reveal)

        blind = trace(Reveal.NOTHING)
        for reveal, reason in _REASONS.items():
            if culprit := blind.departure(trace(reveal)):
                raise PormabError(f"{culprit} {reason}")

    def _replay(
        self, env: Env, luck: GlobalLuck, record: Record, reveal: Reveal = Reveal.REWARDS
    ) -> Trace:
        episode, answers = (
            WrappedEpisode(env, record.start, self.masked, self.before.suspects, reveal),
            iter(record.answers),
        )

        def ask(question: Choice | Move) -> Any:
            answer = next(answers, None)
            if isinstance(question, Move) != isinstance(answer, Sight | None):
                raise _Exhausted
            if isinstance(question, Move):
                return answer
            self.peeks.check(env)
            return copy.deepcopy(answer)

        with contextlib.suppress(_Exhausted), luck, standing_in(env, self.env):
            episode.play(ask)
        return episode.trace
