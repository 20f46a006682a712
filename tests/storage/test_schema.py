import dataclasses
import typing

import numpy as np

from faultbank.datasets.identification import Identified
from faultbank.datasets.run import Subject
from faultbank.diagnosis.frozen import FrozenCheck
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.monitor import Monitor, MonitorState
from faultbank.diagnosis.stream import StreamState
from faultbank.storage.schema import Record, Schema, schema
from faultbank.storage.tree import to_tree


def classes_within(kind):
    if not dataclasses.is_dataclass(kind):
        return {found for part in typing.get_args(kind) for found in classes_within(part)}
    return {kind}.union(*map(classes_within, typing.get_type_hints(kind).values()))


def test_the_schema_lists_every_field_of_every_stored_class():
    roots = Model, Monitor, Subject, Identified, StreamState, MonitorState
    in_code = {
        kind.__name__: {field.name for field in dataclasses.fields(kind)}
        for kind in set().union(*map(classes_within, roots))
    }
    in_code["Model"].remove("format")  # the manifest holds it
    assert {r.holder: set(r.fields.values()) for r in schema().records.values()} == in_code


def test_what_is_stored_does_not_change_when_a_class_and_a_field_are_renamed():
    @dataclasses.dataclass
    class StuckTest:
        per_repeat: np.ndarray

    renamed = Schema({"frozen-check": Record("frozen-check", "StuckTest", {"rate": "per_repeat"})})
    stored = to_tree(StuckTest(np.ones(2)), {}, renamed)
    assert stored == to_tree(FrozenCheck(np.ones(2)), {}, schema())
