"""Making linear algebra round alike wherever a chain runs."""

import functools
from contextlib import AbstractContextManager

from threadpoolctl import ThreadpoolController


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """Hold BLAS to one thread, since its last bits vary with their number."""
    return _thread_pools().limit(limits=1, user_api="blas")
