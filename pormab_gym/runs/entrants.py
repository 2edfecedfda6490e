"""Agents as a leaderboard takes them: by name, or as objects that are sent to the workers."""

import contextlib
import functools
import hashlib
import inspect
import io
import itertools
import pickle
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from .._util.errors import PormabError, describe_error
from ..evaluation.agent import agent_name
from ..evaluation.registry import as_agent, load_factory, locate, signature_of
from .names import named_options, parse_name

_CLASS_ID = re.compile("[0-9a-f]{32}")


class Entrant(NamedTuple):
    """An agent in a leaderboard."""

    name: str
    options: dict[str, Any]
    title: str | None = None  # If set, it is shown in place of the name and options.
    pickled: bytes = b""  # It holds the agent or its factory, if that was not given by name.
    digest: str = ""  # It covers the code and data in `pickled`.
    home: str = __name__  # This module defines the pickled object, unless that is sent whole.

    @property
    def label(self) -> str:
        options = (f"{key}={value}" for key, value in sorted(self.options.items()))
        return self.title or ",".join([self.name, *options])

    @property
    def module(self) -> str:
        return self.home if self.pickled else locate(self.name)[0]

    def factory(self) -> Callable[..., Any]:
        if not self.pickled:
            return load_factory(self.name)
        unpickled = pickle.loads(self.pickled)
        if _makes_agents(unpickled):
            return unpickled  # type: ignore[no-any-return]
        agent = as_agent(unpickled)
        return _with_attributes(lambda: agent, agent, "given")


def _with_attributes(target: Callable[..., Any], source: object, *names: str) -> Callable[..., Any]:
    """Give `target` those of the named attributes that `source` has."""
    vars(target).update({name: getattr(source, name) for name in names if hasattr(source, name)})
    return target


def _makes_agents(candidate: Any) -> bool:
    """Return whether it is a class or a function of the problem, and not an agent or a policy."""
    if isinstance(getattr(candidate, "func", candidate), type):
        return True
    if hasattr(candidate, "act") or not callable(candidate):
        return False
    with contextlib.suppress(ValueError):
        first = next(iter(signature_of(candidate).parameters.values()), None)
        return first is None or "problem" in f"{first.name} {first.annotation}".lower()
    return False


def entrants_of(agents: object) -> list[Entrant]:
    """Return the entrants for one agent, several, or a dict of agents by label."""
    entrants: list[Entrant] = []
    if isinstance(agents, Mapping):
        for label, agent in agents.items():
            if not isinstance(label, str) or not label.strip():
                raise PormabError(f"an agent's label is {label!r}; give a text")
            if isinstance(agent, str):
                entrants.append(Entrant(*parse_name(agent), title=label))
            else:
                entrants.append(_pickled_entrant(agent, label))
    else:
        is_single = not isinstance(agents, Iterable) or isinstance(agents, str) or callable(agents)
        listed: Any = [agents] if is_single else agents
        # Consecutive texts are parsed together, since an option may follow its name in the next.
        for is_text, group in itertools.groupby(listed, lambda agent: isinstance(agent, str)):
            if is_text:
                entrants += itertools.starmap(Entrant, named_options(group))
            else:
                entrants += map(_pickled_entrant, group)
    by_label: dict[str, Entrant] = {}
    for entrant in entrants:
        if by_label.setdefault(entrant.label, entrant).digest != entrant.digest:
            raise PormabError(
                f"two agents are called {entrant.label!r}; give a dict of them by label"
            )
        if not entrant.pickled:
            locate(entrant.name)
    if not by_label:
        raise PormabError("--agents is empty; name some, as in --agents random,myopic")
    return list(by_label.values())


def _pickled_entrant(candidate: Any, label: str | None = None) -> Entrant:
    import cloudpickle

    inner = candidate.func if isinstance(candidate, functools.partial) else candidate
    name = label or getattr(inner, "__name__", None) or agent_name(inner)
    if not _makes_agents(candidate):
        as_agent(candidate)
    elif inner is not candidate:
        candidate = _with_attributes(
            functools.partial(inner, *candidate.args, **candidate.keywords),
            inner,
            "given",
            "learns",
        )
    try:
        pickled = cloudpickle.dumps(candidate)
    except Exception as error:
        raise PormabError(
            f"agent {name!r} cannot be sent to a worker process ({describe_error(error)}); "
            "let it open or make that object when it runs"
        ) from None
    home = getattr(inner, "__module__", None) or "__main__"
    if home == "__main__":
        home = __name__
    return Entrant(name, {}, label, pickled, _digest(candidate), home)


def _digest(candidate: object) -> str:
    """Return a digest of its pickle, without the names that change when a notebook restarts."""
    import cloudpickle

    session_names: set[str] = set()  # These are the files of cells, and cloudpickle's class IDs.

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: object) -> Any:
            reduced = super().reducer_override(value)
            if inspect.isfunction(value):
                session_names.add(inspect.getfile(value))
            elif isinstance(value, type) and isinstance(reduced, tuple):
                _, arguments, *_ = reduced
                session_names.update(filter(_CLASS_ID.fullmatch, map(str, arguments)))
            return reduced

        def persistent_id(self, value: object) -> int | None:
            return 0 if isinstance(value, str) and value in session_names else None

    buffer = io.BytesIO()
    Pickler(buffer).dump(candidate)
    return hashlib.sha256(buffer.getvalue()).hexdigest()[:32]
