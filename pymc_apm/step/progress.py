"""The step's part of the progress display: the phase, the work, N, σ̂ and the acceptance.

The count of draws says little in warm-up, whose early draws hold most of its work and whose last
ones hold none. The count of calls shows that work.
"""

from typing import Any

from rich.console import Console
from rich.progress import TextColumn
from rich.table import Column

from pymc_apm.warmup.schedule import PHASES

#: Field, heading, format and width of each column.
COLUMNS = (
    ("phase", "Phase", "", 12),
    ("calls_so_far", "Calls", ",d", 9),
    ("n_particles", "N", ".0f", 6),
    ("sigma_hat", "σ̂", ".2f", 5),
    ("accept_rate", "Accept", ".2f", 6),
)
_ROOM = 123  # what those need beside PyMC's own, which share out the rest of the width evenly
_STACKED = "{phase}\ncalls\n{calls_so_far}\nN {n_particles}\nσ̂ {sigma_hat}\nacc {accept_rate}"


def printable(text: str, console: Console) -> str:
    """Spell out σ̂ where the output cannot hold it, as in a file on Windows."""
    return text if console.encoding.startswith("utf") else text.replace("σ̂", "sigma")


def cropped(heading: str = "", width: int | None = None) -> Column:
    """Return a column that is cut short without "…", which some encodings lack."""
    return Column(heading, width=width, no_wrap=True, overflow="crop")


def fields(stats: dict[str, Any]) -> dict[str, Any]:
    """Return what the columns show of a draw's statistics."""
    shown = {name: stats.get(name, 0) for name, *_ in COLUMNS}
    return shown | {"phase": PHASES[stats["warmup_phase"]] if stats else "starting"}


def columns() -> list[TextColumn]:
    """Return the columns for PyMC's display; in a narrow one, a single column of several lines."""
    cells = {name: f"{{task.fields[{name}]:{style}}}" for name, _, style, _ in COLUMNS}
    console = Console()
    if console.width < _ROOM:
        text = _STACKED.format(**cells)
        plain = printable(text, console)
        return [TextColumn(plain, table_column=cropped("Chain", 8 if plain == text else 10))]
    return [
        TextColumn(cells[name], table_column=cropped(printable(heading, console), width))
        for name, heading, _, width in COLUMNS
    ]
