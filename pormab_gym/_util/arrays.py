"""Names for the array types in annotations, and two operations that NumPy lacks."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
# Indices are unsigned, which spares compiled code the check for negative ones.
Indices = NDArray[np.uint32]
# The keys of random streams, which `model/random_streams.py` explains.
Keys = NDArray[np.uint64]


def standard_error(samples: Floats) -> Floats:
    """The standard error of the mean along the first axis.

    The samples are first scaled by a power of two, so that their squares do not underflow.
    """
    _, exponent = np.frexp(np.abs(samples).max())
    scale = np.ldexp(1.0, exponent)
    errors: Floats = scale * (samples / scale).std(axis=0, ddof=1) / np.sqrt(len(samples))
    return errors


def concatenated_ranges(firsts: Ints, lasts: Ints) -> tuple[Ints, Ints]:
    """Concatenate `range(firsts[i], lasts[i])` over all `i`.

    Returns:
        The offset of each range in the concatenation, followed by the total length; and the
        concatenation itself.
    """
    lengths = lasts - firsts
    offsets = np.zeros(len(firsts) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets, np.arange(offsets[-1]) + np.repeat(firsts - offsets[:-1], lengths)
