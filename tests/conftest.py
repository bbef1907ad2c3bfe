import gc
import logging
import signal

import matplotlib
import pytest
from hypothesis import Phase, settings

LOGGERS = ("pymc.apm", "pymc.stats.convergence")

matplotlib.use("Agg")
# No shrinking: on generated graphs it takes minutes, and looks like a hang.
settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("quick")


def pytest_collection_finish(session):
    """Spare the collector the libraries' objects, which take it a fifteenth of the time."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def said(caplog):
    """Return a function that lists the warnings logged so far that contain some text."""
    caplog.set_level(logging.INFO, logger="pymc")

    def matching(text="", level=logging.WARNING):
        records = (record for record in caplog.records if record.name in LOGGERS)
        return [r.getMessage() for r in records if r.levelno >= level and text in r.getMessage()]

    return matching


@pytest.fixture
def ctrl_c():
    """A shell's background jobs ignore SIGINT; make it raise as it does at a terminal.

    Python drops an interrupt that arrives in a finaliser, so no garbage is collected meanwhile.
    """
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.disable()
    yield
    gc.enable()
    signal.signal(signal.SIGINT, previous)


@pytest.fixture(autouse=True)
def _no_forecasts(monkeypatch):
    """What the clock makes a run say would depend on the load of the machine."""
    monkeypatch.setattr("pymc_apm.step.waiting.PATIENCE", float("inf"))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
