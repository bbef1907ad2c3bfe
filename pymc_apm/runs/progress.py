"""The progress display of `sample`: one line per chain."""

from rich import progress
from rich.console import Console

from pymc_apm.runs.segments import Segment
from pymc_apm.step.progress import COLUMNS, cropped, fields, printable


class ChainProgress(progress.Progress):
    """Shows each chain's draws, phase, N, σ̂ and acceptance."""

    def __init__(self, chains: int, total: int, *, visible: bool) -> None:
        super().__init__(
            progress.TextColumn("{task.description}", table_column=cropped()),
            progress.BarColumn(bar_width=10, table_column=cropped()),
            progress.MofNCompleteColumn(table_column=cropped()),
            progress.TextColumn("{task.fields[stats]}", table_column=cropped()),
            progress.TimeRemainingColumn(elapsed_when_finished=True, table_column=cropped()),
            console=Console(quiet=not visible),
            disable=not visible,
        )
        self._total = total
        self._lines = [
            self.add_task(f"chain {chain}", total=total, stats="starting")
            for chain in range(chains)
        ]

    def show(self, chain: int, segment: Segment) -> None:
        latest = {name: values[-1] for name, values in segment.columns.items()}
        latest["accept_rate"] = segment.columns["accept_rate"][-200:].mean()
        shown = fields(latest)
        figures = (f"{heading} {shown[name]:{style}}" for name, heading, style, _ in COLUMNS[1:])
        stats = printable(" ".join([shown["phase"], *figures]), self.console)
        self.update(self._lines[chain], completed=min(segment.stop, self._total), stats=stats)
