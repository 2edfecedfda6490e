"""Counter-based random streams, in which a draw is a hash of a key and a counter.

No state is carried from one draw to the next, so a draw cannot depend on the batch, on the thread
or on what any agent did. All agents therefore meet common random numbers. A hash can itself serve
as a key, which gives a tree of streams. For example, the two draws of an arm's step are::

    key = substream(substream(episode_key, DYNAMICS), step)
    uniform(key, 2 * arm), uniform(key, 2 * arm + 1)

The hash is that of SplitMix64 (Steele, Lea and Flood 2014).
"""

from collections.abc import Iterable

import numpy as np

from .._jit.decorators import kernel, leaf, routine
from .._jit.simd import float_from_bits, interleaved_map
from .._util.arrays import Floats, Ints, Keys
from .._util.errors import check_integer

# These are the streams under an episode's key. Changing a number would change all trajectories.
START = 0  # the arms' first states
DYNAMICS = 1  # the transitions and signals
OVERSPEND = 2  # the order in which arms are served when a joint action is over the budget
NEXT_EPISODE = 3  # the key of the next episode, if that is given no seed
TIES = 4  # the breaking of ties between arms
INSTANCE = 5  # the instance of a scenario, if each episode draws its own

# SplitMix64 advances its state by this odd number, which is 2**64 divided by the golden ratio.
_GAMMA = np.uint64(0x9E3779B97F4A7C15)


@leaf
def substream(key: np.uint64, counter: int) -> np.uint64:
    """The key of the stream number `counter` under `key`."""
    bits = key + np.uint64(counter + 1) * _GAMMA
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@leaf
def uniform(key: np.uint64, counter: int) -> float:
    """The draw number `counter` under `key`, which is uniform on [0, 1) and has 53 random bits."""
    return float(np.int64(substream(key, counter) >> np.uint64(11))) * 2.0**-53


def _first_uniform(key: np.uint64) -> float:
    """Exactly `uniform(key, 0)`, but with no conversion from an integer, so that it vectorises.

    The upper 52 bits become the mantissa of a number from 1 to 2, and the 53rd bit is then added.
    """
    bits = substream(key, 0)
    upper_bits = float_from_bits(bits >> np.uint64(12) | np.uint64(0x3FF << 52)) - 1.0
    return float(upper_bits + (2.0**-53 if bits & np.uint64(1 << 11) else 0.0))


_fill_first_uniforms = interleaved_map(_first_uniform)


@routine
def fill_uniform(key: np.uint64, first: int, out: Floats) -> None:
    """Set each `out[i]` to `uniform(key, first + i)`."""
    # This relies on the identity `substream(key, n) == substream(key + n * _GAMMA, 0)`.
    _fill_first_uniforms(key + np.uint64(first) * _GAMMA, _GAMMA, out)


@leaf
def shuffle(key: np.uint64, order: Ints) -> None:
    """Fill `order` with a uniformly random permutation, by the Fisher-Yates shuffle."""
    for index in range(len(order)):
        other = int(uniform(key, index) * (index + 1))
        order[index] = order[other]
        order[other] = index


@kernel
def substreams(keys: Keys, counter: int) -> Keys:
    """The key of the stream number `counter` under each of `keys`."""
    out = np.empty_like(keys)
    for index in range(len(keys)):
        out[index] = substream(keys[index], counter)
    return out


@kernel
def sample_keys(keys: Keys, count: int) -> Keys:
    """The keys of the first `count` streams under each of `keys`, as an array `[key, stream]`."""
    out = np.empty((len(keys), count), np.uint64)
    for index, key in enumerate(keys):
        for sample in range(count):
            out[index, sample] = substream(key, sample)
    return out


def episode_keys(seeds: Iterable[int]) -> Keys:
    """The key of the episode that each seed starts."""
    sequences = (np.random.SeedSequence(check_integer("seed", seed, 0)) for seed in seeds)
    # `default_rng(seed)` uses the first four words of the sequence. The key is the fifth, so an
    # agent whose generator has the same seed learns nothing about the episode.
    return np.array([sequence.generate_state(5, np.uint64)[4] for sequence in sequences], np.uint64)


def spawned_keys(rng: np.random.Generator, count: int) -> Keys:
    """One key from each of the next `count` children of `rng`."""
    return np.array([child.random_raw() for child in rng.bit_generator.spawn(count)], np.uint64)
