"""An arm's memory of its actions and signals, for a network that is given no beliefs.

An *event* is an action together with the signal that followed it. With `e` for the one-hot vector
of the last event and `o` for that of its signal, the memory is four decaying traces::

    recent    <- max(e, 0.6 recent)                   how long ago each event last happened
    older     <- max(e, 0.9 older)                    the same, on a longer scale
    frequency <- 0.98 frequency + 0.02 e              how often each event happens
    pairs     <- 0.98 pairs + 0.02 outer(recent, o)   which signals soon follow each event

The pairs use `recent` from before its update. They tell an arm's hidden kinds apart. The traces
have no weights to learn: an LSTM in their place learned far more slowly, and never found that
machines need repairs.
"""

import torch
from torch import Tensor, nn

# The trace `recent` decays by this factor in each step, and so spans a few steps.
_FAST_DECAY = 0.6

# The trace `older` decays by this factor, and so spans a few dozen.
_SLOW_DECAY = 0.9

# The frequencies decay by this factor, and so average over about 50 steps.
_FREQUENCY_DECAY = 0.98

# More signals than this are interpolated onto this many bins, with neighbouring signals together.
_MAX_SIGNAL_BINS = 5

# The pairs are left out if there would be more than this, since they would swamp the input.
_MAX_PAIRS = 128


class Memory(nn.Module):
    """Updates the traces from rows of the observation `"arm-signals"`.

    Attributes:
        bins: `[signal, bin]`, the weight with which each signal counts in each bin.
        size: the total length of the traces.
    """

    bins: Tensor

    def __init__(self, n_signals: int, n_actions: int) -> None:
        super().__init__()
        self._n_signals = n_signals
        self._n_actions = n_actions
        n_bins = min(n_signals, _MAX_SIGNAL_BINS)
        distances = torch.linspace(0, n_bins - 1, n_signals)[:, None] - torch.arange(n_bins)
        self.register_buffer("bins", (1 - distances.abs()).clamp(min=0), persistent=False)
        n_events = n_actions * n_bins
        n_pairs = n_events * n_bins if n_events * n_bins <= _MAX_PAIRS else 0
        self._trace_sizes = [n_events, n_events, n_events, n_pairs]
        self.size = sum(self._trace_sizes)

    def binned_signal(self, rows: Tensor) -> Tensor:
        """Return the last signal as `[..., bin]`. It is all zeros before the first signal."""
        return rows[..., : self._n_signals] @ self.bins

    def forward(self, rows: Tensor, traces: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the network's features and the new traces, both as `[..., size]`.

        At the start of an episode, `traces` is `None`. The features are the traces, but with the
        square roots of the frequencies, which makes rare events easier to see.
        """
        signal = self.binned_signal(rows)
        action = rows.narrow(-1, self._n_signals + 1, self._n_actions)
        event = _flat_outer(action, signal)
        if traces is None:
            traces = event.new_zeros(*event.shape[:-1], self.size)
        recent, older, frequency, pairs = torch.split(traces, self._trace_sizes, -1)
        if pairs.shape[-1] > 0:
            pairs = pairs.lerp(_flat_outer(recent, signal), 1 - _FREQUENCY_DECAY)
        frequency = frequency.lerp(event, 1 - _FREQUENCY_DECAY)
        recent = event.maximum(_FAST_DECAY * recent)
        older = event.maximum(_SLOW_DECAY * older)
        features = torch.cat([recent, older, frequency.sqrt(), pairs.sqrt()], -1)
        return features, torch.cat([recent, older, frequency, pairs], -1)


def _flat_outer(left: Tensor, right: Tensor) -> Tensor:
    return (left[..., None] * right[..., None, :]).flatten(-2)
