import dataclasses

import numpy as np

from pymc_apm.mcmc import snapshot
from pymc_apm.mcmc.settings import Settings
from pymc_apm.runs.checkpoints import format, migrations
from pymc_apm.runs.segments import Segment


def test_the_format_names_every_field_of_the_chain():
    assert {kind for kind, _ in format.RECORDS.values()} == set(snapshot.RECORDS.values())
    for record, (kind, _) in format.RECORDS.items():
        attributes = {item.name for item in dataclasses.fields(kind)}
        assert set(format.stored_fields(record).values()) == attributes, record
    assert len(format.write_settings(Settings())) == len(dataclasses.fields(Settings))


def test_every_earlier_format_has_a_migration():
    assert list(migrations.STEPS) == list(range(1, format.FORMAT))


def test_renaming_a_class_and_a_field_leaves_the_stored_names_alone(monkeypatch):
    @dataclasses.dataclass
    class Counter:
        key: list
        handed_out: int

    monkeypatch.setitem(format.RECORDS, "Stream", (Counter, "key used=handed_out"))
    packed = snapshot.pack({"stream": Counter([1], 7)})
    stored = format.write_segment(Segment(0, {"position": np.zeros(1)}, packed))
    assert stored["snapshot"] == {"stream": {"record": "Stream", "key": [1], "used": 7}}
    assert format.read_segment(stored).snapshot == packed
