"""Payloads are encoded here byte by byte, from the specification's field numbers."""

import gzip
import json
import struct

import numpy as np
import pytest

from faultbank import DataWarning, InputError
from faultbank.serving.live.broker import Message
from faultbank.serving.live.source import Delivery, Tag
from faultbank.serving.live.sparkplug import Sparkplug
from tests.serving.live.brokers import broker, plant
from tests.serving.live.watching import as_seconds, watching
from tests.support import INPUTS, OUTPUTS, assert_same_verdicts, free_port

ORIGIN = 1_700_000_000
NAME, ALIAS, TIME, DATATYPE, HISTORICAL, NULL, PROPERTIES, INT, LONG = 1, 2, 3, 4, 5, 7, 9, 10, 11
DOUBLE, BOOLEAN, TEMPLATE = 13, 14, 18


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, value):
    if isinstance(value, float):
        return varint(number << 3 | 1) + struct.pack("<d", value)
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    content = value.encode() if isinstance(value, str) else value
    return varint(number << 3 | 2) + varint(len(content)) + content


def metrics_of(*metrics):
    return b"".join(field(2, b"".join(field(*pair) for pair in own.items())) for own in metrics)


def payload(time, sequence, *metrics):
    return field(1, int(1000 * time)) + metrics_of(*metrics) + field(3, sequence % 256)


def test_a_device_is_watched_from_its_birth(model, model_folder, faulty_log, tmp_path):
    port, log, signals = free_port(), faulty_log[50:330], INPUTS + OUTPUTS
    messages, last = [("spBv1.0/site/NBIRTH/edge", payload(ORIGIN, 0))], {}
    for count, row in enumerate(log.to_dict("records"), 1):
        metrics = [
            {ALIAS: alias, DOUBLE: row[name]}
            | ({} if last else {NAME: f"Tank/{name}", DATATYPE: 10})
            for alias, name in enumerate(signals)
            if row[name] != last.get(name)
        ]
        topic = f"spBv1.0/site/{'DDATA' if last else 'DBIRTH'}/edge/tank"
        messages.append((topic, payload(ORIGIN + row["time"], count, *metrics)))
        last = row
    with (
        broker(tmp_path, port),
        watching(model_folder, f"mqtt://127.0.0.1:{port}/spBv1.0/site/edge/tank") as watcher,
        plant(port) as client,
    ):
        watcher.until_said("Watching")
        client.send(messages)
        watcher.until_rows(len(log))
        assert "Warning" not in watcher.err
        assert_same_verdicts(as_seconds(watcher.out, ORIGIN), model.diagnose(log))


def readings(reader, kind, content):
    delivery = Delivery()
    reader.take(Message(f"spBv1.0/site/{kind}", content, False, 0.0), delivery)
    return [
        (own.tag, own.time, None if np.isnan(own.value) else own.value) for own in delivery.readings
    ]


@pytest.fixture
def born():
    reader = Sparkplug("spBv1.0/site/DDATA/edge/tank", ["a", "b"], {Tag("b"): "Motor/speed"}, False)
    readings(reader, "NBIRTH/edge", payload(9, 0, {NAME: "bdSeq", LONG: 4}))
    speed = {NAME: "speed", ALIAS: 2, TIME: 3000, DATATYPE: 11, BOOLEAN: 1}
    metrics = (
        {NAME: "a", ALIAS: 1, DATATYPE: 2, INT: 7},
        {NAME: "Motor", ALIAS: 5, TEMPLATE: metrics_of(speed)},
    )
    assert readings(reader, "DBIRTH/edge/tank", payload(10, 1, *metrics)) == [
        ("b", 10, 1),
        ("a", 10, 7),
    ]
    again = Sparkplug("spBv1.0/site/edge/tank", ["a", "b"], {Tag("b"): "Motor/speed"}, False)
    again.resume(json.loads(json.dumps(reader.state)))
    return again


@pytest.mark.parametrize(
    ("metric", "value"),
    [
        ({INT: 2**32 - 5}, -5),
        ({INT: 2**16 - 5}, -5),
        ({NULL: 1}, None),
        ({INT: 3, PROPERTIES: field(1, "Quality") + field(2, field(3, 192))}, 3),
        ({INT: 3, PROPERTIES: field(1, "Quality") + field(2, field(3, 500))}, None),
        ({INT: 3, PROPERTIES: field(1, "Quality") + field(2, field(3, 0))}, None),
        ({INT: 3, PROPERTIES: field(1, "Quality") + field(2, field(3, 216))}, None),
    ],
)
@pytest.mark.parametrize("packed", [False, True])
def test_an_alias_has_the_type_of_its_birth_and_a_quality(born, metric, value, packed):
    content = payload(11, 2, {ALIAS: 1} | metric)
    content = (
        field(4, "SPBV1.0_COMPRESSED") + field(5, gzip.compress(content)) if packed else content
    )
    assert readings(born, "DDATA/edge/tank", content) == [("a", 11, value)]


@pytest.mark.parametrize(
    ("kind", "content"),
    [
        ("DDEATH/edge/tank", payload(12, 2)),
        ("NDEATH/edge", metrics_of({NAME: "bdSeq", LONG: 4})),
        ("DDATA/edge/other", payload(12, 3)),
    ],
    ids=["the device dies", "its node dies", "a message is lost"],
)
def test_no_value_is_held_beyond_a_death_or_a_loss(born, kind, content):
    with pytest.warns(DataWarning, match="missing until it is sent again"):
        assert sorted(readings(born, kind, content)) == [("a", 10.001, None), ("b", 10.001, None)]


def test_a_template_goes_by_its_alias_and_no_alias_outlives_a_death(born):
    motor = {ALIAS: 5, TEMPLATE: metrics_of({NAME: "speed", BOOLEAN: 0})}
    assert readings(born, "DDATA/edge/tank", payload(11, 2, motor)) == [("b", 11, 0)]
    readings(born, "DDEATH/edge/tank", payload(12, 3))
    with pytest.warns(DataWarning, match="rebirth"):
        assert not readings(born, "DDATA/edge/tank", payload(13, 4, {ALIAS: 1, INT: 9}))
    again = payload(14, 5, {NAME: "a", TIME: 1000, INT: 7})
    assert readings(born, "DBIRTH/edge/tank", again) == [("a", pytest.approx(11.002), 7)]


def test_what_is_not_ours_or_not_news_is_left_out(born):
    assert not readings(born, "NDEATH/edge", metrics_of({NAME: "bdSeq", LONG: 3}))  # an old will
    assert not readings(born, "DCMD/edge/tank", payload(11, 0, {ALIAS: 1, INT: 9}))
    assert not readings(born, "DDATA/edge/other", payload(11, 2, {NAME: "a", INT: 9}))
    with pytest.warns(DataWarning, match="stored values"):
        assert not readings(
            born, "DDATA/edge/tank", payload(5, 3, {ALIAS: 1, HISTORICAL: 1, INT: 9})
        )
    with pytest.raises(InputError, match="no Sparkplug B payload"):
        readings(born, "DDATA/edge/tank", b'{"a": 1}')


def test_each_device_of_a_fleet_is_an_asset_and_aliases_need_a_birth():
    reader, delivery = Sparkplug("spBv1.0/site/edge/+", ["a"], {}, True), Delivery()
    content = payload(1, 0, {NAME: "a", DOUBLE: 2.5}, {ALIAS: 8, DOUBLE: 1.0})
    with pytest.warns(DataWarning, match="ask the node for a rebirth"):
        reader.take(Message("spBv1.0/site/DDATA/edge/P7", content, False, 0.0), delivery)
    assert delivery.readings == [("a", 1, 2.5, "P7")]
