"""A checkpoint folder. docs/long-runs.md describes the format.

Files are only ever added, so a write costs the same however long the run, and cannot harm what
is already there.
"""

import contextlib
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import filelock

from pymc_apm.runs.checkpoints import archive, format
from pymc_apm.runs.checkpoints.archive import CheckpointError
from pymc_apm.runs.segments import Segment

_LOCK_PATIENCE = 2.0  # seconds; the workers of a killed run need a moment to notice


class Checkpoint:
    """The files of one run. Get one from `opened`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.seconds = 0.0  # spent on the segments read so far
        self.recorder: Any = None  # gives each new segment its origin

    def read_plan(self) -> dict[str, Any] | None:
        """Return what the run was started with, or None for a new folder."""
        path, remedy = self.folder / "run.npz", "Restore it from a copy, or use a new folder."
        if not path.exists():
            if any(self.folder.glob("chain-*.npz")):
                raise CheckpointError(f"The checkpoint is damaged: {path} is missing. {remedy}")
            return None
        return format.up_to_date(archive.read(path, remedy), path)

    def write_plan(self, plan: dict[str, Any]) -> None:
        archive.write(self.folder / "run.npz", {"format": format.FORMAT, **plan})

    def read_chain(self, chain: int, key: list[int]) -> list[Segment]:
        """Return a chain's segments, in order and without gaps."""
        segments: list[Segment] = []
        remedy = (
            f"Move it and the later chain-{chain} files out of the folder. The run then resumes "
            "from the file before, and gives the same draws."
        )
        for path in sorted(self.folder.glob(f"chain-{chain}-{'[0-9]' * 10}.npz")):
            saved = format.up_to_date(archive.read(path, remedy), path)
            if saved.get("key") != key:
                raise CheckpointError(f"{path} belongs to a different run or chain. {remedy}")
            if saved["start"] != (segments[-1].stop if segments else 0):
                raise CheckpointError(
                    f"The checkpoint is damaged: the file before {path} is missing. {remedy}"
                )
            if segments:
                segments[-1].snapshot = {}  # only the last is needed
            segments.append(format.read_segment(saved))
            self.seconds = max(self.seconds, saved["seconds"])
        return segments

    def write_segment(self, chain: int, key: list[int], segment: Segment, seconds: float) -> None:
        path = self.folder / f"chain-{chain}-{segment.start:010d}.npz"
        segment = replace(segment, origin=self.recorder and self.recorder.origin(segment))
        header = {"format": format.FORMAT, "key": key, "seconds": seconds}
        archive.write(path, header | format.write_segment(segment))


def _lock_for(folder: Path) -> Any:
    """Return the system's lock, which dies with the process; failing that, a marker file."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as trial:
            try:
                fcntl.flock(trial, fcntl.LOCK_EX)
            except OSError:
                return filelock.SoftFileLock(folder / "lock.soft")
    return filelock.FileLock(folder / "lock")


@contextlib.contextmanager
def opened(folder: Any) -> Iterator[Checkpoint]:
    """Hold a folder for this run alone."""
    folder = Path(folder).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = _lock_for(folder)
        lock.acquire(timeout=_LOCK_PATIENCE)
    except filelock.Timeout as error:
        raise CheckpointError(
            f"The checkpoint folder {folder} is in use by another run. Wait for that run or stop "
            "it, or use another folder. On a file system without locks, as some clusters have, a "
            f"crashed run can leave its mark behind: if none is running, delete {error.lock_file}."
        ) from None
    except OSError as error:
        raise archive.cannot_write(folder, error) from error
    try:
        yield Checkpoint(folder)
    finally:
        lock.release()
