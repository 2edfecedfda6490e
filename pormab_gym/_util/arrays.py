"""Names for the array types in annotations, and what NumPy lacks."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Indices = NDArray[np.uint32]  # unsigned, which spares compiled code a check for negative ones
Keys = NDArray[np.uint64]


def standard_error(samples: Floats) -> Floats:
    """Of the mean along the first axis. Scaled first, so that tiny numbers' squares are not 0."""
    unit = np.ldexp(1.0, np.frexp(np.abs(samples).max())[1])
    errors: Floats = unit * (samples / unit).std(axis=0, ddof=1) / np.sqrt(len(samples))
    return errors


def ranges(firsts: Ints, lasts: Ints) -> tuple[Ints, Ints]:
    """Where each range starts in them all, one after another, with the end last; and them all."""
    starts = np.zeros(len(firsts) + 1, np.int64)
    np.cumsum(lasts - firsts, out=starts[1:])
    return starts, np.arange(starts[-1]) + np.repeat(firsts - starts[:-1], lasts - firsts)
