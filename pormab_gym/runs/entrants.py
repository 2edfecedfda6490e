"""Agents as a leaderboard takes them: by name, or as objects that are sent to the workers."""

import contextlib
import functools
import hashlib
import io
import itertools
import pickle
import re
import types
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from .._util.errors import PormabError, one_line
from ..evaluation.agent import agent_name
from ..evaluation.registry import as_agent, load_factory, locate, signature_of
from .names import named_options, one_named


class Entrant(NamedTuple):
    name: str
    options: dict[str, Any]
    title: str | None = None  # in place of those two
    pickled: bytes = b""  # the object, if the name leads to none
    digest: str = ""  # of the code and data in that
    home: str = __name__  # the object's module, unless it is sent whole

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
        found = pickle.loads(self.pickled)
        if _makes_agents(found):
            return found  # type: ignore[no-any-return]
        agent = as_agent(found)
        return _with_traits(lambda: agent, agent, "given")


def _with_traits(function: Callable[..., Any], source: object, *names: str) -> Callable[..., Any]:
    vars(function).update({name: getattr(source, name) for name in names if hasattr(source, name)})
    return function


def _makes_agents(thing: Any) -> bool:
    """A class, or a function of the `problem`. Any other function is one of beliefs."""
    if isinstance(getattr(thing, "func", thing), type):
        return True
    if hasattr(thing, "act") or not callable(thing):
        return False
    with contextlib.suppress(ValueError):
        first = next(iter(signature_of(thing).parameters.values()), None)
        return first is None or "problem" in f"{first.name} {first.annotation}".lower()
    return False


def entrants_of(agents: object) -> list[Entrant]:
    """From one agent, several, or a dict of them by label."""
    found: list[Entrant] = []
    if isinstance(agents, Mapping):
        for label, agent in agents.items():
            if not isinstance(label, str) or not label.strip():
                raise PormabError(f"an agent's label is {label!r}; give a text")
            own = Entrant(*one_named(agent)) if isinstance(agent, str) else _sent(agent, label)
            found.append(own._replace(title=label))
    else:
        several = (
            isinstance(agents, Iterable) and not isinstance(agents, str) and not callable(agents)
        )
        given = list(agents) if several else [agents]  # type: ignore[call-overload]
        for named, run in itertools.groupby(given, lambda agent: isinstance(agent, str)):
            part: list[Any] = list(run)
            found += itertools.starmap(Entrant, named_options(part)) if named else map(_sent, part)
    by_label: dict[str, Entrant] = {}
    for entrant in found:
        if by_label.setdefault(entrant.label, entrant).digest != entrant.digest:
            raise PormabError(
                f"two agents are called {entrant.label!r}; give a dict of them by label"
            )
        if not entrant.pickled:
            locate(entrant.name)
    if not by_label:
        raise PormabError("--agents is empty; name some, as in --agents random,myopic")
    return list(by_label.values())


def _sent(thing: Any, label: str | None = None) -> Entrant:
    import cloudpickle

    inner = thing.func if isinstance(thing, functools.partial) else thing
    name = label or getattr(inner, "__name__", None) or agent_name(inner)
    if not _makes_agents(thing):
        as_agent(thing)
    elif inner is not thing:
        thing = _with_traits(
            functools.partial(inner, *thing.args, **thing.keywords), inner, "given", "learns"
        )
    try:
        pickled = cloudpickle.dumps(thing)
    except Exception as error:
        raise PormabError(
            f"agent {name!r} cannot be sent to a worker process ({one_line(error)}); let it open "
            "or make that object when it runs"
        ) from None
    home = getattr(inner, "__module__", None) or "__main__"
    return Entrant(
        name, {}, None, pickled, _digest(thing), __name__ if home == "__main__" else home
    )


def _digest(thing: object) -> str:
    """The same in a restarted notebook, whose cells and classes get other IDs."""
    import cloudpickle

    class Steady(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, obj: object) -> Any:
            if isinstance(obj, types.CodeType):
                names = obj.co_names, obj.co_varnames, obj.co_freevars, obj.co_cellvars
                return tuple, ((obj.co_code, obj.co_consts, obj.co_exceptiontable, repr(names)),)
            found = super().reducer_override(obj)
            if isinstance(obj, type) and isinstance(found, tuple):
                kept = (part for part in found[1] if not re.fullmatch("[0-9a-f]{32}", str(part)))
                return found[0], tuple(kept), *found[2:]
            return found

    Steady(data := io.BytesIO()).dump(thing)
    return hashlib.sha256(data.getvalue()).hexdigest()[:32]
