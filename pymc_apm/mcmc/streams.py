"""A chain's random numbers, all derived from one key so that they can be replayed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from pymc_apm.arrays import Array
from pymc_apm.numerics.kernels import kernel

# Seeds survive a trip through a float, as in a CSV file.
SEED_LIMIT = 2**53

_SPREAD = 0x9E3779B97F4A7C15F39CC0605CEDC835
_LOW_128_BITS = 2**128 - 1
_SPREAD_HIGH, _SPREAD_LOW = map(np.uint64, divmod(_SPREAD, 2**64))
_LOW_32_BITS, _DXSM = np.uint64(2**32 - 1), np.uint64(0xDA942042E4DD58B5)


@dataclass
class Stream:
    """Numbered generators under one key. Its whole state is two plain values."""

    key: list[int]
    used: int = 0

    def generator(self, number: int | None = None) -> np.random.Generator:
        """Return a generator that was not handed out before, or generator ``number`` again."""
        if number is None:
            number = self.reserve()
        return np.random.default_rng([*self.key, number])

    def reserve(self) -> int:
        """Return the number of a generator that was not handed out before."""
        self.used += 1
        return self.used

    def seeds(self, count: int) -> list[int]:
        """Return fresh seeds for ``count`` estimates."""
        return self.generator().integers(SEED_LIMIT, size=count).tolist()


def draw_key(rng: np.random.Generator) -> list[int]:
    """Draw a chain's key from its generator."""
    return rng.integers(2**32, size=4).tolist()


class _Children(ISpawnableSeedSequence):
    """Makes ``rng.spawn`` (which SciPy's QMC engines call) follow the current seed too."""

    seed = 0
    spawned = 0

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return np.random.SeedSequence(self.seed).generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        self.spawned += 1
        return np.random.SeedSequence([self.seed, self.spawned]).spawn(n_children)


class Reseeder:
    """Gives the generator that belongs to a seed, ten times faster than making a new one."""

    def __init__(self) -> None:
        self._children = _Children()
        self._bits = np.random.PCG64DXSM(self._children)  # type: ignore[arg-type]
        self._generator = np.random.Generator(self._bits)
        self._state: Any = self._bits.state
        self._counter = self._state["state"]

    def __call__(self, seed: int) -> np.random.Generator:
        children = self._children
        children.seed = seed
        children.spawned = 0
        self._counter["state"] = (seed * _SPREAD) & _LOW_128_BITS
        self._bits.state = self._state
        return self._generator


@kernel
def first_output(seed: int, out: Array) -> None:
    """Fill in the first 64 bits that a `Reseeder` gives for the seed, by PCG's DXSM function."""
    number, half = np.uint64(seed), np.uint64(32)
    # The upper word of the state's 128 bits, from products of 32 bits each.
    upper, lower = number >> half, number & _LOW_32_BITS
    middle = upper * (_SPREAD_LOW & _LOW_32_BITS) + (lower * (_SPREAD_LOW & _LOW_32_BITS) >> half)
    carry = (lower * (_SPREAD_LOW >> half) + (middle & _LOW_32_BITS)) >> half
    high = number * _SPREAD_HIGH + upper * (_SPREAD_LOW >> half) + (middle >> half) + carry
    high = (high ^ (high >> half)) * _DXSM
    out[0] = (high ^ (high >> np.uint64(48))) * (number * _SPREAD_LOW | np.uint64(1))
