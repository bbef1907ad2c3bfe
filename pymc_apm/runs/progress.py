"""The progress display of `sample`: one line per chain."""

from rich import progress
from rich.console import Console
from rich.text import Text

from pymc_apm.runs.segments import Segment
from pymc_apm.step.progress import COLUMNS, cropped, fields, printable


class _TimeLeft(progress.TimeRemainingColumn):
    """Empty during warm-up, whose draws differ too much in their work to give a pace."""

    def render(self, task: progress.Task) -> Text:
        return Text("") if task.fields["is_tuning"] else super().render(task)


class ChainProgress(progress.Progress):
    """Shows each chain's draws, phase, calls, N, σ̂ and acceptance."""

    def __init__(self, chains: int, total: int, *, visible: bool) -> None:
        super().__init__(
            progress.TextColumn("{task.description}", table_column=cropped()),
            progress.BarColumn(bar_width=10, table_column=cropped()),
            progress.MofNCompleteColumn(table_column=cropped()),
            progress.TextColumn("{task.fields[stats]}", table_column=cropped()),
            _TimeLeft(elapsed_when_finished=True, table_column=cropped()),
            console=Console(quiet=not visible),
            disable=not visible,
        )
        self._total = total
        self._lines = [
            self.add_task(f"chain {chain}", total=total, stats="starting", is_tuning=True)
            for chain in range(chains)
        ]

    def show(self, chain: int, segment: Segment) -> None:
        latest = {name: values[-1] for name, values in segment.columns.items()}
        latest["accept_rate"] = segment.columns["accept_rate"][-200:].mean()
        shown = fields(latest)
        figures = (f"{heading} {shown[name]:{style}}" for name, heading, style, _ in COLUMNS[1:])
        stats = printable(" ".join([shown["phase"], *figures]), self.console)
        line, done = self._lines[chain], min(segment.stop, self._total)
        is_tuning = bool(latest["warmup_phase"])
        if self.tasks[line].fields["is_tuning"] and not is_tuning:
            self.reset(line, completed=done, stats=stats, is_tuning=False)  # forget that pace
        self.update(line, completed=done, stats=stats, is_tuning=is_tuning)
