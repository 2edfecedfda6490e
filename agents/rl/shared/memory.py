"""What an arm remembers of its actions and signals.

An LSTM in its place learned far more slowly, and never found that machines need repairs.
"""

import torch
from torch import Tensor, nn

_FADES = 0.6, 0.9  # by which the mark of an event's last time fades in a step
_KEPT = 0.98  # of a frequency, from one step to the next
_BINS = 5  # more signals than this are shared out among as many bins, neighbours together
_MOST_PAIRS = 128


class Memory(nn.Module):
    """Fading traces of events. An event is an action with its signal.

    They say how long ago each event was, on two scales, and how often it has been. Unless that
    makes too many, they also count the signals that soon followed each, which tells kinds apart.
    """

    bins: Tensor

    def __init__(self, signals: int, actions: int) -> None:
        super().__init__()
        self._signals, self._actions, count = signals, actions, min(signals, _BINS)
        distances = torch.linspace(0, count - 1, signals)[:, None] - torch.arange(count)
        self.register_buffer("bins", (1 - distances.abs()).clamp(min=0), persistent=False)
        events = actions * count
        self._sizes = [events] * 3 + [events * count] * (events * count <= _MOST_PAIRS)
        self.size = sum(self._sizes)

    def signal(self, rows: Tensor) -> Tensor:
        """`[..., bin]`, from rows of the view `"arm-signals"`."""
        return rows[..., : self._signals] @ self.bins

    def forward(self, rows: Tensor, traces: Tensor | None) -> tuple[Tensor, Tensor]:
        """The features, and the new traces. Both are `[..., size]`."""
        signal, action = self.signal(rows), rows.narrow(-1, self._signals + 1, self._actions)
        event = _outer(action, signal)
        if traces is None:
            traces = event.new_zeros(*event.shape[:-1], self.size)
        recent, older, *counts = torch.split(traces, self._sizes, -1)
        marks = [event.maximum(_FADES[0] * recent), event.maximum(_FADES[1] * older)]
        counts[0] = counts[0].lerp(event, 1 - _KEPT)
        counts[1:] = [pairs.lerp(_outer(recent, signal), 1 - _KEPT) for pairs in counts[1:]]
        return torch.cat(marks + [own.sqrt() for own in counts], -1), torch.cat(marks + counts, -1)


def _outer(one: Tensor, other: Tensor) -> Tensor:
    return (one[..., None] * other[..., None, :]).flatten(-2)
