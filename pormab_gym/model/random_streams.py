"""Counter-based random numbers: a draw is a hash of its key and its counters.

Nothing is carried from one draw to the next, so a draw cannot depend on the batch, the thread or
what any agent did. The hash is the SplitMix64 finaliser (Steele, Lea and Flood 2014).
"""

from collections.abc import Iterable

import numpy as np

from .._jit.decorators import kernel, leaf, routine
from .._jit.simd import from_bits, interleaved
from .._util.arrays import Floats, Ints, Keys
from .._util.errors import check_integer

# Streams under an episode's key.
START, DYNAMICS, OVERSPEND, NEXT_EPISODE, TIES, INSTANCE = range(6)

_GAMMA = np.uint64(0x9E3779B97F4A7C15)


@leaf
def substream(key: np.uint64, counter: int) -> np.uint64:
    """The key of the stream number `counter` under `key`."""
    x = key + np.uint64(counter + 1) * _GAMMA
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@leaf
def uniform(key: np.uint64, counter: int) -> float:
    """A number in [0, 1)."""
    return float(np.int64(substream(key, counter) >> np.uint64(11))) * 2.0**-53


def _first_uniform(key: np.uint64) -> float:
    """`uniform(key, 0)`, in a form that the compiler vectorises.

    The upper 52 bits become a number from 1 to 2, and the 53rd is added. Nothing is rounded.
    """
    bits = substream(key, 0)
    high = from_bits(bits >> np.uint64(12) | np.uint64(0x3FF << 52)) - 1.0
    return float(high + (2.0**-53 if bits & np.uint64(1 << 11) else 0.0))


_first_uniforms = interleaved(_first_uniform)


@routine
def fill_uniform(key: np.uint64, first: int, out: Floats) -> None:
    """`uniform` for the counters from `first` on."""
    _first_uniforms(key + np.uint64(first) * _GAMMA, _GAMMA, out)


@leaf
def shuffle(key: np.uint64, order: Ints) -> None:
    """Fill `order` with a uniformly random permutation."""
    for index in range(len(order)):
        other = int(uniform(key, index) * (index + 1))
        order[index] = order[other]
        order[other] = index


@kernel
def substreams(keys: Keys, counter: int) -> Keys:
    """`substream` for each key."""
    out = np.empty_like(keys)
    for index in range(len(keys)):
        out[index] = substream(keys[index], counter)
    return out


@kernel
def sample_keys(keys: Keys, count: int) -> Keys:
    """`[key, sample]`: the first `count` branches of each key."""
    out = np.empty((len(keys), count), np.uint64)
    for index, key in enumerate(keys):
        for sample in range(count):
            out[index, sample] = substream(key, sample)
    return out


def episode_keys(seeds: Iterable[int]) -> Keys:
    """The key of the episode that each seed starts."""
    sequences = (np.random.SeedSequence(check_integer("seed", seed, 0)) for seed in seeds)
    # Word 4 lies past those that seed `default_rng(seed)`, which so tells nothing of the episode.
    return np.array([s.generate_state(5, np.uint64)[4] for s in sequences], dtype=np.uint64)


def spawned_keys(rng: np.random.Generator, count: int) -> Keys:
    """One key from each of the next `count` children of `rng`."""
    return np.array([child.random_raw() for child in rng.bit_generator.spawn(count)], np.uint64)
