"""The network that every arm shares."""

import torch
from torch import Tensor, nn

Memory = tuple[Tensor, Tensor]  # an LSTM's two states, each `[1, arm of any env, unit]`


class ArmNetwork(nn.Module):
    """From an arm's features and the mean of the others' to its actions' scores and its value.

    With `memory` units, each arm's features also pass through an LSTM of its own. No weight
    depends on the number of arms.
    """

    shift: Tensor
    axes: Tensor

    def __init__(
        self, given: int, features: int, actions: int, width: int, layers: int, memory: int
    ) -> None:
        """The `given` features are shifted, and mapped to `features` along fixed `axes`."""
        super().__init__()
        self.register_buffer("shift", torch.full((given,), 0.3))
        self.register_buffer("axes", 3 * torch.eye(given, features))
        self.lstm = nn.LSTM(features, memory) if memory else None
        self.first = nn.Linear(2 * features + memory, width)
        hidden = [(nn.SiLU(), nn.Linear(width, width)) for _ in range(layers - 1)]
        self.trunk = nn.Sequential(*(part for pair in hidden for part in pair), nn.SiLU())
        self.head = nn.Linear(width, actions + 1)
        for weights in (
            self.head.weight,
            self.head.bias,
            self.first.weight[:, features : 2 * features],
        ):
            weights.data.mul_(0.01)

    def inputs(self, observations: Tensor) -> Tensor:
        """For `[env, arm, feature]`: each arm's own, and then its summary of the rest."""
        own = observations @ self.axes - self.shift @ self.axes
        return torch.cat([own, (own.sum(1, keepdim=True) - own) / max(own.shape[1] - 1, 1)], -1)

    def forward(
        self, inputs: Tensor, memory: Memory | None = None
    ) -> tuple[Tensor, Tensor, Memory | None]:
        """Scores `[..., action]`, values, and the memory after `inputs[step, arm]`."""
        if self.lstm is not None:
            recalled, memory = self.lstm(inputs[..., : self.lstm.input_size], memory)
            inputs = torch.cat([inputs, recalled], -1)
        outputs = self.head(self.trunk(self.first(inputs)))
        return outputs[..., 1:], outputs[..., 0], memory

    def step(self, inputs: Tensor, memory: Memory | None) -> tuple[Tensor, Tensor, Memory | None]:
        """For one step's `inputs[env, arm]`."""
        scores, values, memory = self(inputs.flatten(0, 1)[None], memory)
        return scores.reshape(*inputs.shape[:2], -1), values.reshape(inputs.shape[:2]), memory
