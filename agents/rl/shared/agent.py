"""The agent `shared-ppo`."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pormab_gym import Agent, PormabError, Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym._util.errors import check_choice, check_real, ignored, warn
from pormab_gym.envs.arm_view import ArmView
from pormab_gym.envs.compact import CompactBeliefs
from pormab_gym.solvers.allocation.allocator import allocate, constraints_at

from ...base import Planner
from ..checkpoint import Arrays
from ..learner import Learner
from ..single_arms import main_axes, padded_sizes
from ..vec_env import PormabVecEnv, fresh_envs
from .algorithm import SharedPPO
from .network import ArmNetwork
from .policy import SharedPolicy

_PASSED = ("batch_size", "n_epochs", "gae_lambda", "clip_range")
_ADAM = {"fused": True, "eps": 1e-5}
_AXES = 12  # of the arms' parameters
_INSTANCES = 20  # on which those are found, when training is on fresh ones
_IDENTITY = 8  # numbers
_SHORTEST = 50  # steps of a rollout, however many arms there are
_FEW_STATES = 20  # with more, a known part is given as one number


class SharedPPOAgent(Learner):
    """One network for all arms, with credit given arm by arm. Its `steps` are single arms'."""

    kind = "shared-ppo"
    given = "beliefs, arm parameters"
    transfers = sees_the_step = True
    model: SharedPPO

    def _needs(self) -> dict[str, float | list[int]]:
        return {"most actions, states and signals": padded_sizes(self.problem)}

    def _warn_of_unused(self, given: Collection[str]) -> None:
        on_signals = self.config.settings["given"] == "signals"
        if "identities" in given and self.config.settings["identities"] and not self._knows_arms():
            ignored("identities", "they need given=signals, and no fresh instances")
        if "parameters" in given and on_signals and self.config.settings["parameters"]:
            ignored("parameters", "with given=signals, nothing of the model is shown")

    def _knows_arms(self) -> bool:
        settings = self.config.settings
        return (
            settings["given"] == "signals" and settings["identities"] and not settings["instances"]
        )

    def _load(self, folder: Path, transfer: bool | None) -> Arrays:
        arrays = super()._load(folder, transfer)
        if self._knows_arms() and self.config.problem_fingerprint != self.problem.fingerprint:
            warn(f"{folder} learned who another problem's arms are; it takes these for strangers")
            arrays["policy/network.identities"] = np.zeros((self.problem.n_arms, _IDENTITY), "f")
        return arrays

    def _make_env(self, shown: str, parameters: bool, steps: int) -> PormabVecEnv:
        settings, problem = self.settings, self.problem
        count = (
            min(settings["rollout"], settings["steps"] / settings["rounds"])
            / steps
            / problem.n_arms
        )
        arguments: dict[str, Any] = {"observation": f"arm-{shown}", "parameters": parameters}
        arguments |= {"action": "scores", "arm_rewards": "expected" if parameters else True}
        family, count = settings["instances"], max(round(count), 1)
        if not family:
            return PormabVecEnv(problem, count, **arguments)
        env = fresh_envs(problem, family, count, **arguments)
        if padded_sizes(env.problem) != padded_sizes(problem):
            raise PormabError(f"instances={family} has arms of other sizes than the problem's")
        return env

    def _build(self, seed: int) -> SharedPPO:
        settings, problem = self.settings, self.problem
        shown = check_choice("given", settings["given"], ("beliefs", "signals"))
        for name in ("temperature", "cooling"):
            check_real(name, settings[name], 1e-3)
        parameters = settings["parameters"] and shown == "beliefs"
        self.given = shown + ", arm parameters" * parameters
        if shown == "beliefs" and problem.belief_shape[1] > _FEW_STATES:
            shown = "compact" if CompactBeliefs(problem).known else shown
        most = min(settings["n_steps"], max(settings["rollout"] // problem.n_arms, _SHORTEST))
        steps = math.ceil(problem.horizon / math.ceil(problem.horizon / most))  # no short last one
        env = self._make_env(shown, parameters, steps)
        self._view = ArmView(problem, shown, parameters)
        own = self._view.n_parameters
        changing = self._view.space.shape[1] - own
        policy = {"width": settings["width"], "layers": settings["layers"]}
        policy |= {"identity": _IDENTITY * self._knows_arms()}
        policy |= {"features": changing + min(own, _AXES), "optimizer_kwargs": _ADAM}
        passed = {name: settings[name] for name in _PASSED} | {"n_steps": steps}
        model = SharedPPO(
            SharedPolicy, env, policy_kwargs=policy, seed=seed, device="cpu", **passed
        )
        network, states = model.policy.network, self._view.width
        if states > _FEW_STATES // 2:  # most of so many are near 0
            network.shift[:states] = 0
        if own:
            draws = range(_INSTANCES if settings["instances"] else 1)
            rows = np.concatenate([np.unique(env.reset()[0, :, -own:], axis=0) for _ in draws])
            centre, axes = map(torch.from_numpy, main_axes(rows.astype(np.float64), _AXES))
            network.shift[-own:], network.axes[-own:] = centre, 0
            network.axes[-own:, changing : changing + axes.shape[1]] = axes
        return model

    def _learn(self, steps: int) -> int:
        model, settings, arms = self.model, self.settings, self.problem.n_arms
        share = self.config.rounds_done / max(settings["rounds"] - 1, 1)
        model.temperature = settings["temperature"] * settings["cooling"] ** share
        model.units, before = self.extras.get("units", np.zeros(0)).tolist(), model.num_timesteps
        rollout = model.n_steps * model.n_envs
        model.learn(
            max(steps // arms - rollout + 1, 1), reset_num_timesteps=False, log_interval=10**9
        )
        self.extras["units"] = np.array(model.units)
        return (model.num_timesteps - before) * arms

    def _make_player(self) -> Agent:
        return _Player(self.problem, self._view, self.model.policy.network)


class _Player(Planner):
    def __init__(self, problem: Problem, view: ArmView, network: ArmNetwork) -> None:
        super().__init__(problem)
        self._view, self._network = view, network
        self._traces: torch.Tensor | None = None

    def act(self, view: View) -> Ints:
        keys = self._luck(view)
        if self._network.memory:
            self._follow(view)
        seen: Any = np.concatenate([view.signals, view.actions], axis=1).astype(np.int64)
        features = self._view(np.ascontiguousarray(view.beliefs, np.float64), seen, view.step)
        rows, traces = torch.from_numpy(features), self._traces if view.step else None
        with torch.no_grad():
            inputs, self._traces = self._network.inputs(rows, traces)
            scores = self._network(inputs).scores
        return allocate(scores.double().numpy(), constraints_at(self.problem, view.step), keys)
