"""`SharedPolicy`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import Tensor

from pormab_gym import PormabError
from pormab_gym._util.errors import check_integer

from .network import ArmNetwork

_NEEDS = "SharedPolicy needs a per-arm observation, such as 'arm-beliefs', and action='scores'"


class SharedPolicy(ActorCriticPolicy):
    """One network scores each arm's actions, from its features and the mean of the others'.

    It serves `PPO` and `A2C` as they are, with Gaussian noise on the scores and the mean of the
    arms' values, and `SharedPPO`. Its `state_dict` fits any number of arms.

    Args:
        width, layers: of the network.
        signals: their count, to give each arm a memory. `SharedPPO` sets it on `"arm-signals"`.
        identity: how many numbers are learned about each arm. The weights then fit only these arms.
        actions: each arm's count of actions, if they differ.
        features: how many of the observation's are used. `network.axes` can mix the rest in.
    """

    def __init__(
        self,
        observation_space: gym.spaces.Space[Any],
        action_space: gym.spaces.Space[Any],
        lr_schedule: Schedule,
        width: int = 64,
        layers: int = 2,
        signals: int = 0,
        identity: int = 0,
        actions: Sequence[int] | None = None,
        features: int | None = None,
        log_std_init: float = -1.2,
        **arguments: Any,
    ) -> None:
        shape, scores = observation_space.shape or (), action_space.shape or ()
        if len(shape) != 2 or len(scores) != 1 or not isinstance(action_space, gym.spaces.Box):
            raise PormabError(_NEEDS)
        counts = np.array([1 + scores[0] // shape[0]] * shape[0] if actions is None else actions)
        if counts.shape != shape[:1] or (counts - 1).sum() != scores[0]:
            raise PormabError(
                "the arms' counts of actions differ; list them in policy_kwargs, as actions"
            )
        for name in {
            "net_arch",
            "features_extractor_class",
            "activation_fn",
            "ortho_init",
        } & arguments.keys():
            raise PormabError(f"SharedPolicy has no {name}; give width and layers")
        if arguments.get("use_sde"):
            raise PormabError("SharedPolicy has no state-dependent noise; leave out use_sde")
        self._sizes = {
            "features": features or shape[1],
            "width": check_integer("width", width, 1),
            "layers": check_integer("layers", layers, 1),
            "signals": check_integer("signals", signals, 0),
        }
        self._counts, self._identity = counts, check_integer("identity", identity, 0)
        super().__init__(
            observation_space, action_space, lr_schedule, log_std_init=log_std_init, **arguments
        )

    def _build(self, lr_schedule: Schedule) -> None:
        features, most = self.observation_space.shape[1], int(self._counts.max())  # type: ignore[index]
        self.network = ArmNetwork(
            features, actions=most, identities=(len(self._counts), self._identity), **self._sizes
        )
        self.log_std = torch.nn.Parameter(torch.tensor(float(self.log_std_init)))
        self._scored = torch.from_numpy(np.arange(1, most) < self._counts[:, None])
        rate: dict[str, Any] = {"lr": lr_schedule(1)}
        self.optimizer = self.optimizer_class(self.parameters(), **rate, **self.optimizer_kwargs)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        spaces = {"observation_space": self.observation_space, "action_space": self.action_space}
        return (
            spaces
            | self._sizes
            | {
                "lr_schedule": self._dummy_schedule,
                "actions": self._counts,
                "identity": self._identity,
            }
        )

    def as_action(self, scores: Tensor, fit: bool = True) -> Tensor:
        """`[env, arm, action]` as `ScoreActions` takes them. A factor makes them `fit` its box."""
        flat = (scores[..., 1:] - scores[..., :1])[:, self._scored.to(scores.device)]
        return flat / flat.abs().amax(1, keepdim=True).clamp(min=1) if fit else flat

    def _joint(self, observations: PyTorchObs) -> tuple[DiagGaussianDistribution, Tensor]:
        if self.network.memory:
            raise PormabError("a SharedPolicy with memory is trained by SharedPPO")
        assert isinstance(observations, Tensor)
        assert isinstance(self.action_dist, DiagGaussianDistribution)
        scores, values, _ = self.network(self.network.inputs(observations.float())[0])
        return self.action_dist.proba_distribution(
            self.as_action(scores, False), self.log_std
        ), values.mean(1, True)

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        distribution, values = self._joint(obs)
        actions = distribution.get_actions(deterministic)
        return actions, values, distribution.log_prob(actions)

    def evaluate_actions(
        self, obs: PyTorchObs, actions: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        distribution, values = self._joint(obs)
        return values, distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: PyTorchObs) -> DiagGaussianDistribution:
        return self._joint(obs)[0]

    def predict_values(self, obs: PyTorchObs) -> Tensor:
        return self._joint(obs)[1]

    def predict(
        self,
        observation: np.ndarray[Any, Any] | dict[str, np.ndarray[Any, Any]],
        state: tuple[np.ndarray[Any, Any], ...] | None = None,
        episode_start: np.ndarray[Any, Any] | None = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray[Any, Any], tuple[np.ndarray[Any, Any], ...] | None]:
        """With memory, pass on the `state` that it returns."""
        observations, batched = self.obs_to_tensor(observation)
        assert isinstance(observations, Tensor)
        traces = None
        if state is not None and self.network.memory:
            kept = np.logical_not(False if episode_start is None else episode_start)
            traces = torch.as_tensor(state[0] * np.reshape(kept, (-1, 1, 1)), device=self.device)
        with torch.no_grad():
            inputs, traces = self.network.inputs(observations.float(), traces)
            scores = self.network(inputs).scores
            if not deterministic:
                scores[..., 1:] += self.log_std.exp() * torch.randn_like(scores[..., 1:])
        actions = self.as_action(scores).cpu().numpy()
        return actions if batched else actions[0], None if traces is None else (
            traces.cpu().numpy(),
        )
