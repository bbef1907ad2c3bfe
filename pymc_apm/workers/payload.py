"""Sending things to workers once, and noticing when one would run another likelihood.

A function from an importable module travels by name. A long-lived worker may hold an older
module of that name, or one without the values that the caller has set since importing it.
"""

import hashlib
import secrets
import threading
from dataclasses import dataclass
from types import CodeType
from typing import Any

import cloudpickle

from pymc_apm.mcmc.captured import as_numbers, holdings

_LOADING = threading.Lock()
_MOST_KEPT = 8
_RECEIVED: dict[str, tuple[bytes, dict[int, Any]]] = {}  # in a worker, by token


@dataclass(frozen=True)
class Payload:
    """Something pickled, and the name by which a worker that has it is asked to use it."""

    token: str
    content: bytes


def _essence(code: object) -> object:
    """Return what some code does, whatever its file and its lines, in the same order everywhere."""
    if isinstance(code, CodeType):
        return code.co_code, code.co_names, *map(_essence, code.co_consts)
    return sorted(map(repr, code)) if isinstance(code, frozenset) else code


def _fingerprints(estimator: object) -> dict[str, bytes]:
    prints = {}
    for name, value in holdings(estimator).items():
        data = as_numbers(value)
        content = repr(_essence(value.__code__)).encode() if data is None else data.tobytes()
        prints[name] = hashlib.sha256(content).digest()
    return prints


def check_sendable(estimator: object) -> None:
    """Refuse an estimator that cannot reach a worker."""
    try:
        cloudpickle.dumps(estimator)
    except Exception as error:
        raise TypeError(
            f"The estimator cannot be sent to a worker process ({error}). Create open files, "
            "locks, connections and foreign objects inside the estimator, or sample with cores=1."
        ) from error


def pack(subject: object, estimator: object) -> Payload:
    """Pickle ``subject``, which is or holds ``estimator``."""
    try:
        content = cloudpickle.dumps((subject, estimator, _fingerprints(estimator)))
    except Exception:
        check_sendable(estimator)
        raise
    return Payload(secrets.token_hex(16), content)


def receive(*payloads: Payload) -> None:
    """Keep payloads in this worker, in place of the oldest."""
    with _LOADING:
        for payload in payloads:
            _RECEIVED.setdefault(payload.token, (payload.content, {}))
        for token in list(_RECEIVED)[:-_MOST_KEPT]:
            del _RECEIVED[token]


def unpack(token: str) -> tuple[Any, list[str]] | None:
    """Return the subject, and the names of what differs here from what the sender holds.

    Each thread of a worker keeps its own between tasks. None if the payload has not come.
    """
    with _LOADING:
        if token not in _RECEIVED:
            return None
        content, by_thread = _RECEIVED[token]
        if (thread := threading.get_ident()) not in by_thread:
            subject, estimator, sent = cloudpickle.loads(content)
            found = _fingerprints(estimator)
            differing = [name for name in sent if found.get(name, sent[name]) != sent[name]]
            by_thread[thread] = subject, differing
        return by_thread[thread]
