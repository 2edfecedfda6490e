"""Principal component analysis, which reduces an arm's parameters to a few inputs of a network."""

import numpy as np

from pormab_gym._util.arrays import Floats

# A component is dropped if its singular value is below this share of the largest.
_MIN_RELATIVE_SPREAD = 1e-3


def principal_axes(rows: Floats, max_components: int) -> tuple[Floats, Floats]:
    """Return the mean of `rows[row, parameter]`, and the projection `[parameter, component]`.

    The projection whitens the rows half way. The first component has a standard deviation of 1,
    and each other has the square root of its singular value's share of the first's.
    """
    mean = rows.mean(axis=0)
    _, singular_values, axes = np.linalg.svd(rows - mean, full_matrices=False)
    largest = singular_values[0]
    count = min(
        max_components, int((singular_values > _MIN_RELATIVE_SPREAD * largest + 1e-9).sum())
    )
    return mean, axes[:count].T / np.sqrt(singular_values[:count] * largest / len(rows))
