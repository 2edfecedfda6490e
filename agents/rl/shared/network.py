"""The network that every arm shares."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .memory import Memory

_GAIN = 3  # on the features, which lie between 0 and 1


class Outputs(NamedTuple):
    scores: Tensor  # [..., action]
    values: Tensor
    hidden: Tensor


class ArmNetwork(nn.Module):
    """From an arm's features and the mean of the others' to its actions' scores and its value.

    Given the count of `signals`, each arm has a `Memory`. Only the `identities[arm, number]` that
    it learns, if any, depend on the number of arms.
    """

    shift: Tensor
    axes: Tensor

    def __init__(
        self,
        given: int,
        features: int,
        actions: int,
        width: int,
        layers: int,
        signals: int,
        identities: tuple[int, int],
    ) -> None:
        """The `given` features are shifted, and mapped to `features` along fixed `axes`."""
        super().__init__()
        self.register_buffer("shift", torch.full((given,), 0.3))
        self.register_buffer("axes", _GAIN * torch.eye(given, features))
        self.memory = Memory(signals, actions) if signals else None
        self.identities = nn.Parameter(torch.zeros(identities)) if identities[1] else None
        remembered = self.memory.size if self.memory else 0
        self.first = nn.Linear(2 * features + remembered + identities[1], width)
        hidden = [(nn.SiLU(), nn.Linear(width, width)) for _ in range(layers - 1)]
        self.trunk = nn.Sequential(*(part for pair in hidden for part in pair), nn.SiLU())
        self.head = nn.Linear(width, actions + 1)
        if self.memory:
            self.seer = nn.Linear(width, actions * (1 + self.memory.bins.shape[1]))
        pooled = self.first.weight[:, features : 2 * features]
        for weights in (self.head.weight, self.head.bias, pooled):
            weights.data.mul_(0.01)

    def inputs(self, rows: Tensor, traces: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """For `rows[env, arm]`: its own, the rest's mean and its memory; and the new traces."""
        own = rows @ self.axes - self.shift @ self.axes
        parts = [own, (own.sum(1, keepdim=True) - own) / max(own.shape[1] - 1, 1)]
        if self.memory:
            remembered, traces = self.memory(rows, traces)
            parts.append(_GAIN * remembered)
        return torch.cat(parts, -1), traces

    def forward(self, inputs: Tensor, arms: Tensor | None = None) -> Outputs:
        """For `inputs[env, arm]`, or for rows of inputs with the number of each one's arm."""
        if self.identities is not None:
            own = self.identities if arms is None else self.identities.index_select(0, arms)
            inputs = torch.cat([inputs, own.expand(*inputs.shape[:-1], -1)], -1)
        hidden = self.trunk(self.first(inputs))
        outputs = self.head(hidden)
        return Outputs(outputs[..., 1:], outputs[..., 0], hidden)

    def foresee(self, hidden: Tensor, actions: Tensor) -> Tensor:
        """The reward and the signal. Learning these shows what a memory or an identity means."""
        guesses: Tensor = self.seer(hidden).unflatten(-1, (self.head.out_features - 1, -1))
        return guesses[torch.arange(len(actions), device=actions.device), actions]
