import dataclasses
import typing
from dataclasses import replace

import numpy as np
import pytest

import faultbank
from faultbank.datasets.identification import Identified
from faultbank.datasets.run import Subject
from faultbank.diagnosis.fleet_stream import FleetStreamState
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.monitor import Monitor, MonitorState
from faultbank.estimators.alarm import AlarmDelays
from faultbank.estimators.classifier import Classifier
from faultbank.logs.sampling import Sampling
from faultbank.storage.schema import FORMAT, Record, Schema, schema
from faultbank.storage.tree import to_tree
from tests.support import assert_same_verdicts, biased


def classes_within(kind):
    if not (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")):
        return {found for part in typing.get_args(kind) for found in classes_within(part)}
    return {kind}.union(*map(classes_within, typing.get_type_hints(kind).values()))


@pytest.mark.parametrize("version", range(2, FORMAT + 1))
def test_each_format_stores_or_states_every_field(version):
    """So no stored model ever takes a default of the code, which may change."""
    states = FleetStreamState, MonitorState  # what an earlier format lacks of these starts afresh
    roots = Model, Monitor, Subject, Identified, *states * (version == FORMAT)
    in_code = {
        kind.__name__: typing.get_type_hints(kind)
        for kind in set().union(*map(classes_within, roots))
    }
    del in_code["Model"]["format"], in_code["Model"]["estimator"]  # the manifest holds them
    stated, absent = {}, set()
    for record in schema(version).records.values():
        if version < FORMAT and record.holder not in in_code:
            continue
        stated[record.holder] = {*record.fields.values(), *record.implied}
        for name, value in record.implied.items():
            if isinstance(value, dict) and value:
                stated[in_code[record.holder][name].__name__] = set(value)
            elif value == "none":  # it has no such part
                absent |= classes_within(in_code[record.holder][name])
    absent.add(Classifier)  # one of the estimators only from format 3 on
    for kind in absent:  # with the parts that nothing else has
        if kind.__name__ not in stated:
            in_code.pop(kind.__name__, None)
    assert stated == {name: set(fields) for name, fields in in_code.items()}


def test_a_model_goes_by_its_own_settings(model, faulty_log, tmp_path):
    evidence = model.monitor.evidence
    wary = replace(evidence.filters, settings=evidence.filters.settings._replace(tails=9))
    changes = {"evidence": replace(evidence, filters=wary), "delays": AlarmDelays(hold=50)}
    changed = replace(model, monitor=replace(model.monitor, **changes))
    changed.save(tmp_path / "model")
    log = biased(faulty_log, "flow", -0.8, 300)
    verdicts, usual = faultbank.load(tmp_path / "model").diagnose(log), model.diagnose(log)
    assert_same_verdicts(verdicts, changed.diagnose(log))
    assert verdicts["alarm"].sum() - usual["alarm"].sum() == pytest.approx(46, abs=6)
    assert not np.allclose(verdicts["size"][220:300], usual["size"][220:300], rtol=1e-6)


def test_what_is_stored_does_not_change_when_a_class_and_a_field_are_renamed():
    @dataclasses.dataclass
    class Rate:
        period: float
        longest: float
        jitter: float

    fields = {"step": "period", "gap": "longest", "irregular": "jitter"}
    renamed = Schema({"sampling": Record("sampling", "Rate", fields)})
    assert to_tree(Rate(1, 2, 0.5), {}, renamed) == to_tree(Sampling(1, 2, 0.5), {}, schema())
