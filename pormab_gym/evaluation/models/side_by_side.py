"""Wrapped episodes as coroutines, which pause when they need the model's choice or a step."""

import ast
import contextlib
import copy
import functools
import linecache
from collections.abc import Sequence
from types import CodeType
from typing import Any

from greenlet import getcurrent, greenlet

from ..._util.errors import PormabError
from ...envs.observations import Env
from .audit import Before, Record
from .outside import standing_in
from .wrapped_episode import Choice, Move, Reveal, Sight, Start, WrappedEpisode


class NotSideBySide(PormabError):
    def __init__(self, why: str) -> None:
        super().__init__(f"{why}, so play one episode at a time")


class Batch:
    """The paused loops. They end when they are dropped, so they must not refer to this object."""

    def __init__(self, env: Env, before: Before, starts: list[Start], masked: bool) -> None:
        audited = any(before.suspects)
        self._env, self._luck = env, before.luck(starts[0]) if audited else None
        self.episodes = [
            WrappedEpisode(before.env.copy(), start, masked, before.suspects, Reveal.NOTHING)
            for start in starts
        ]
        traces = (episode.trace for episode in self.episodes)
        self.records = [Record(start, [], next(traces)) for start in starts] if audited else []
        self._loops = [greenlet(episode.play) for episode in self.episodes]

    def begin(self) -> list[Any]:
        return self._resume([_pause] * len(self._loops))

    def answer(self, answers: Sequence[Any]) -> list[Any]:
        for record, answer in zip(self.records, answers, strict=False):
            record.answers.append(answer if isinstance(answer, Sight) else copy.deepcopy(answer))
        return self._resume(answers)

    def _resume(self, answers: Sequence[Any]) -> list[Any]:
        """Run each loop up to its next question."""
        if self._luck is None:
            return list(map(greenlet.switch, self._loops, answers))
        with self._luck:
            if len(self._loops) == 1:
                with standing_in(self.episodes[0].env, self._env):
                    return [self._loops[0].switch(answers[0])]
            questions = list(map(_switch_and_check, self._loops, answers))
        if len(set(map(type, questions))) > 1:
            raise NotSideBySide(f"{self._env} takes steps of unequal length")
        return questions

    def close(self) -> None:
        for loop in self._loops:
            loop.throw()


def _pause(question: Choice | Move) -> Any:
    driver = getcurrent().parent
    assert driver is not None
    return driver.switch(question)


def _switch_and_check(loop: greenlet, answer: Any) -> Any:
    """A loop that pauses in a `with` or `try` may hold a lock, or a setting such as `no_grad`."""
    question, frame = loop.switch(answer), loop.gr_frame
    while frame is not None:
        ours = frame.f_globals.get("__name__", "").startswith("pormab_gym.")
        if not ours and _may_have_with_or_try(frame.f_code):
            raise NotSideBySide(f"{frame.f_code.co_qualname} may step inside a with or try block")
        frame = frame.f_back
    return question


@functools.lru_cache(maxsize=1024)
def _may_have_with_or_try(function: CodeType) -> bool:
    """Whether the function's source has such a block, or cannot be found."""
    if function.co_name.startswith("<"):  # A lambda or a comprehension holds no statements.
        return False
    linecache.checkcache(function.co_filename)
    with contextlib.suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse("".join(linecache.getlines(function.co_filename)))):
            if isinstance(node, ast.FunctionDef) and node.name == function.co_name:
                first_line = node.decorator_list[0].lineno if node.decorator_list else node.lineno
                if first_line == function.co_firstlineno:
                    blocks = ast.With, ast.Try, ast.TryStar
                    return any(isinstance(part, blocks) for part in ast.walk(node))
    return True
