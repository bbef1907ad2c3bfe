"""The machine code of filters on disk, so that the same functions are compiled only once."""

import contextlib
from pathlib import Path

from pymc_apm.estimators.filter.fingerprint import fingerprint
from pymc_apm.estimators.filter.outside import Outside
from pymc_apm.numerics.caching import HAS_UNIQUE_NAMES
from pymc_apm.numerics.kernel_files import KernelFiles, folder_for
from pymc_apm.numerics.sources import source_digest

_MOST_FILES = 300  # of about half a megabyte; each edit of a filter leaves one behind


def files_for(outside: Outside, dialect: type, form: str) -> KernelFiles | None:
    """Return these functions' files, if they can have any. ``form`` is all else that counts."""
    stamps = [
        source_digest(name) for name in ("pymc_apm.estimators.filter.compiled", dialect.__module__)
    ]
    if not HAS_UNIQUE_NAMES or None in stamps or not (digest := fingerprint(outside)):
        return None
    folder = folder_for(files_for) / "filters"
    _make_room(folder)
    recipe = (digest, dialect.__module__, dialect.__name__, form)
    return KernelFiles(folder, "filter", recipe, b"".join(filter(None, stamps)))


def _make_room(folder: Path) -> None:
    with contextlib.suppress(OSError):  # another process may be doing the same
        for path in sorted(folder.iterdir(), key=lambda own: own.stat().st_mtime)[:-_MOST_FILES]:
            path.unlink()
