"""The public interface as data. Run on a release, it prints that release's `interface.json`."""

import inspect
import json

import gymnasium as gym
import typer

import pormab_gym as pg
from pormab_agents.rl import PormabVecEnv
from pormab_gym.cli.main import app
from pormab_gym.evaluation.registry import load_factory, registered_agents

WRAPPERS = (pg.BeliefObservation, pg.TimeLeftObservation, pg.HiddenState)
ACTIONS = (pg.ScoreActions, pg.DiscreteActions, pg.OneArmAtATime)


def arguments(function):
    """With their defaults. Those that can be given by position have it in front."""
    return [
        f"{place if p.kind < p.VAR_POSITIONAL else '*'} {p.replace(annotation=p.empty)}"
        for place, p in enumerate(inspect.signature(function).parameters.values())
    ]


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("pormab_")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    return sorted(name for name in names if not name.startswith("_"))


def interface():
    """For each public thing, all that a program can rely on of it."""
    found = {"env IDs": [name for name in gym.registry if name.startswith("PORMAB")]}
    things = {name: getattr(pg, name) for name in pg.__all__} | {"PormabVecEnv": PormabVecEnv}
    for name, thing in things.items():
        found[name] = [] if thing in (pg.PormabError, pg.Agent) else arguments(thing)
        found[name] += members(thing) if isinstance(thing, type) else []
    for name, point in registered_agents().items():
        found[f"agent {name}"] = [point.value, *arguments(load_factory(name))]
    for name, command in typer.main.get_command(app).commands.items():
        found[f"pormab {name}"] = [f"{p.opts[0]}={p.default}" for p in command.params]
    return found


def specs():
    """Envs saved as JSON, which names the modules of their classes."""
    envs = [gym.make("PORMAB-Channels-v0", arms=3)]
    for wrapper, action in zip(WRAPPERS, ACTIONS, strict=True):
        envs.append(action(wrapper(gym.make("PORMAB-v0", arms=3, horizon=7))))
    return [{"spec": json.loads(env.spec.to_json()), "first step": first_step(env)} for env in envs]


def first_step(env):
    env.reset(seed=0)
    observation, reward, *_ = env.step(env.action_space.sample() * 0 + 1)
    return [*observation.tolist(), reward]


if __name__ == "__main__":
    from pormab_gym.files.documents import format_document

    print(format_document({"interface": interface(), "envs": specs()}))
