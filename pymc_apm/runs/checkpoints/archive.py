"""One checkpoint file: plain data in an .npz, written atomically and checked on reading."""

import contextlib
import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from pymc_apm.arrays import Array


class CheckpointError(RuntimeError):
    """A checkpoint folder cannot be used. Nothing in it has been changed or lost."""


def write(path: Path, data: dict[str, Any]) -> None:
    """Store ``data`` so that ``path`` is either whole or absent, whenever the process dies."""
    arrays: dict[str, Any] = {}

    def set_aside(array: Array) -> dict[str, str]:
        name = f"array_{len(arrays)}"
        arrays[name] = array
        return {"array": name}

    text = json.dumps(data, default=set_aside)
    buffer = io.BytesIO()
    np.savez(buffer, json=np.frombuffer(text.encode(), np.uint8), **arrays)
    partial = path.with_name("writing.tmp")
    try:
        with partial.open("wb") as file:
            file.write(buffer.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise cannot_write(path.parent, error) from error
    with contextlib.suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def cannot_write(folder: Path, error: OSError) -> CheckpointError:
    """Return the error for a full or forbidden disk."""
    return CheckpointError(
        f"Cannot write to the checkpoint folder {folder}: {error.strerror or error}. What was "
        "saved before is intact. Free some disk space or fix the path, then call sample again."
    )


def read(path: Path, remedy: str) -> dict[str, Any]:
    """Return what `write` stored; ``remedy`` tells the user what to do if the file is damaged."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise ValueError("wrong checksum")
        with np.load(path, allow_pickle=False) as arrays:

            def bring_back(item: dict[str, Any]) -> Any:
                return arrays[item["array"]] if item.keys() == {"array"} else item

            return json.loads(arrays["json"].tobytes(), object_hook=bring_back)
    except Exception as error:  # damage shows as nearly any exception
        raise CheckpointError(
            f"The checkpoint file {path} is damaged ({error}). {remedy}"
        ) from error
