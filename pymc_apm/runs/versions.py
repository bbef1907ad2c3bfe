"""What, besides the model and the seed, decides the last bits of a run."""

import functools
import platform
from importlib import metadata

import numpy as np

_PACKAGES = ("pymc", "pytensor", "numpy", "scipy", "numba")


@functools.cache
def versions() -> dict[str, str]:
    """Return the versions of the libraries in this process, and the kind of processor."""
    simd = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found") or ()
    return {
        **{name: metadata.version(name) for name in _PACKAGES},
        "processor": " ".join([platform.system(), platform.machine(), *simd[-1:]]),
    }
