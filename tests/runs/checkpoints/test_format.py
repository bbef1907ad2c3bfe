import dataclasses
from pathlib import Path

from pymc_apm.chain import snapshot
from pymc_apm.compat.checkpoints import MIGRATIONS
from pymc_apm.mcmc.settings import Settings
from pymc_apm.runs.checkpoints import format
from tests.runs import stored_runs


def test_the_format_names_every_field_of_the_chain():
    for record, (kind, _) in snapshot.RECORDS.items():
        attributes = {item.name for item in dataclasses.fields(kind)}
        assert set(snapshot.stored_fields(record).values()) == attributes, record
    assert len(format.write_settings(Settings())) == len(dataclasses.fields(Settings))


def test_every_earlier_format_has_a_migration():
    assert list(MIGRATIONS) == list(range(1, format.FORMAT))


def test_renaming_a_class_and_a_field_leaves_the_stored_names_alone(monkeypatch):
    @dataclasses.dataclass
    class Counter:
        key: list
        handed_out: int

    monkeypatch.setitem(snapshot.RECORDS, "Stream", (Counter, "key used=handed_out"))
    packed = snapshot.pack(Counter([1], 7))
    assert packed == {"record": "Stream", "key": [1], "used": 7}
    assert snapshot.unpack(packed) == Counter([1], 7)


def test_the_stored_records_are_those_of_the_fixtures_of_this_format():
    """A new field needs a new format, or new fixtures until this one is released."""
    path = Path(__file__).parents[1] / f"format-{format.FORMAT}.txt"
    assert path.read_text("utf-8") == stored_runs.records()
