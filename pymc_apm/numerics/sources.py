"""A digest of the source that a kernel may have been compiled from.

A kernel holds the code of its callees and the values of its constants, wherever they are written.
All of those lie in the files that its module imports, directly or through others.
"""

import ast
import functools
import hashlib
import importlib.util
import re
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path(__file__).parents[1]
#: A statement that imports from the package. Parsing whole files would add a tenth to a small fit.
_IMPORT = re.compile(
    rb"(?m)^ *((?:import pymc_apm|from (?:pymc_apm|\.)\S* import )(?:\([^)]*\)|.*))"
)


def _name_of(path: Path) -> str:
    return ".".join(path.relative_to(_ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def _edition(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


_FILES = {_name_of(path): path for path in _ROOT.rglob("*.py")}
_AT_IMPORT = {name: _edition(path) for name, path in _FILES.items()}


def _imported(source: bytes, package: str) -> Iterator[str]:
    """Yield each name that may be a module that the source imports, in functions too."""
    for node in ast.parse(b"\n".join(_IMPORT.findall(source))).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield origin
            yield from (f"{origin}.{alias.name}" for alias in node.names)


@functools.cache
def _read(module: str) -> tuple[bytes, frozenset[str]]:
    """Return a module's source, and the package's modules that it imports."""
    path = _FILES[module]
    source, package = path.read_bytes(), _name_of(path.with_name("__init__.py"))
    return source, frozenset(_imported(source, package)).intersection(_FILES)


def reached_from(module: str) -> list[str]:
    """Return one of the package's modules, and all others that it reaches through imports."""
    found = [module]
    for name in found:
        found += sorted(_read(name)[1].difference(found))
    return found


def source_digest(module: str) -> bytes | None:
    """Return the digest of those files; None if they may not hold the code that is running.

    That is so if one has changed under this process, as when a notebook outlives an upgrade.
    """
    if module not in _FILES:
        return None
    digest = hashlib.sha256()
    for name in reached_from(module):
        if _edition(_FILES[name]) != _AT_IMPORT[name]:
            return None
        digest.update(hashlib.sha256(_read(name)[0]).digest())
    return digest.digest()
