"""What may be lost between a broker and the watcher, against mosquitto on loopback."""

import contextlib
import dataclasses
import json
import socket
import threading

import numpy as np
import pytest

from faultbank import DataWarning
from faultbank.logs.options import ReadOptions
from faultbank.serving.live.access import Address
from faultbank.serving.live.broker import Message
from faultbank.serving.live.json_topics import JsonTopics
from faultbank.serving.live.judge import Judge
from faultbank.serving.live.mqtt import VARIABLES, Mqtt
from faultbank.serving.live.pace import Pace
from faultbank.serving.live.publisher import Publisher
from faultbank.serving.live.source import Delivery, Row
from tests.serving.live.brokers import broker, plant
from tests.serving.live.test_judge import SOURCE
from tests.support import free_port, wait_until

pytestmark = pytest.mark.filterwarnings("ignore::faultbank.DataWarning")


@contextlib.contextmanager
def of_version_3(port, answer):
    """A port before the broker's, at which a client of MQTT 5 gets `answer` and is hung up on."""

    def relay(source, sink):
        with contextlib.suppress(OSError), source, sink:
            while block := source.recv(65536):
                sink.sendall(block)
            sink.shutdown(socket.SHUT_RDWR)

    def accept():
        with contextlib.suppress(OSError):
            while near := door.accept()[0]:
                if b"MQTT\5" in (greeting := near.recv(1000)):
                    near.sendall(answer)
                    near.close()
                    continue
                (far := socket.create_connection(("127.0.0.1", port))).sendall(greeting)
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=relay, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as door:
        threading.Thread(target=accept, daemon=True).start()
        yield door.getsockname()[1]


@contextlib.contextmanager
def subscribed(port, position):
    address = Address.of(f"mqtt://127.0.0.1:{port}/plant", VARIABLES)
    source = Mqtt(address, JsonTopics("plant", ["a"], {}, ReadOptions()))
    source.open(position)
    with contextlib.closing(source):
        yield source


def until_watching(source):
    deliveries = []
    with pytest.warns(DataWarning) as said:
        wait_until(
            lambda: (
                deliveries.append(source.poll(0.01))
                or any("Watching" in str(own.message) for own in said)
            )
        )
    return deliveries


def numbered(numbers):
    return [("plant", json.dumps({"a": number})) for number in numbers]


def until_number(source, last, deliveries):
    def numbers():
        return [row.cells["a"] for delivery in deliveries for row in delivery.rows]

    wait_until(lambda: deliveries.append(source.poll(0.01)) or last in numbers(), 60)
    source.commit()
    return numbers()


@pytest.mark.parametrize("answer", [None, b"\x20\2\0\1", b""], ids=["5", "3", "3, hanging up"])
def test_a_burst_is_not_lost_while_the_watcher_is_busy(tmp_path, answer):
    port = free_port()
    door = contextlib.nullcontext(port) if answer is None else of_version_3(port, answer)
    with (
        broker(tmp_path, port),
        plant(port) as client,
        door as near,
        subscribed(near, {}) as source,
    ):
        until_watching(source)
        for start in range(0, 1500, 250):  # beyond the broker's queue, and with no commit
            client.send(numbered(range(start, start + 250)))
        assert until_number(source, 1499, []) == [*range(1500)]


def test_the_place_where_a_full_queue_lost_rows_is_marked(tmp_path):
    port = free_port()
    settings = "allow_anonymous true", "max_queued_messages 30"
    with broker(tmp_path, port, *settings), plant(port) as client:
        with subscribed(port, {}) as source:
            until_watching(source)
            position = source.position
        for number in range(100):
            client.send(numbered([number]))
        with subscribed(port, position) as source:
            deliveries = until_watching(source)
            client.send(numbered([100]))
            assert 99 not in until_number(source, 100, deliveries)
    last_backlog = max(k for k, own in enumerate(deliveries[:-1]) if own.rows)
    assert any(own.resumed for own in deliveries[last_backlog + 1 :])


@pytest.mark.parametrize("time", ["time", None], ids=["a model with time", "one without"])
def test_rows_without_a_time_are_not_joined_across_an_outage(model, faulty_log, time):
    monitor = model.monitor
    if time is None:
        sampling = dataclasses.replace(monitor.sampling, step=1.0, gap=2 * monitor.sampling.gap)
        evidence = dataclasses.replace(monitor.evidence, sampling=sampling)
        monitor = dataclasses.replace(monitor, evidence=evidence)
    model = dataclasses.replace(
        model, monitor=monitor, layout=dataclasses.replace(model.layout, time=time)
    )
    judge = Judge(model, SOURCE, Pace.of(model, None), ReadOptions())
    before, after = (
        [Row(row, 1e9) for row in part.drop(columns="time").to_dict("records")]
        for part in (faulty_log[:100], faulty_log[130:190])
    )
    [*judge.judge(Delivery(rows=before))]
    [judged] = judge.judge(Delivery(rows=after, resumed=True))
    assert judged.verdicts["note"].iloc[0] == "starting"
    assert not judged.verdicts["alarm"].any()


def test_a_refusal_to_publish_is_told(tmp_path):
    port = free_port()
    (tmp_path / "acl").write_text("topic read #\n")
    with broker(tmp_path, port, "allow_anonymous true", f"acl_file {tmp_path / 'acl'}"):
        publisher = Publisher(f"mqtt://127.0.0.1:{port}/verdicts", SOURCE)
        publisher.send([])
        with pytest.warns(DataWarning, match="refuses our verdicts: Not authorized"):
            wait_until(lambda: publisher.send(["{}"]) or publisher.refused)
        publisher.close()


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        (True, False),
        (0, 0x8000_0000),
        (0, 0x408F_0000),
        (192, 0),
        (1, 0),
        (192, 68),
        (192, 500),
        ("Good", "UncertainLastUsableValue"),
        ("fine", "off"),
    ],
)
def test_a_bad_quality_costs_only_its_own_value(good, bad):
    topics, delivery = JsonTopics("plant", ["a", "b"], {}, ReadOptions()), Delivery()
    for time in range(6):
        for tag in "ab":
            cells = {
                "value": 1.5,
                "time": time,
                "quality": bad if (time, tag) == (3, "a") else good,
            }
            topics.take(Message(f"plant/{tag}", json.dumps(cells).encode(), False, 0.0), delivery)
    assert [np.isnan(own.value) for own in delivery.readings] == [at == 6 for at in range(12)]


def test_a_stray_code_does_not_turn_the_usual_one_bad():
    topics, delivery = JsonTopics("plant", ["a", "b"], {}, ReadOptions()), Delivery()
    for time, quality in enumerate([0, 0, 0, 0, 64, 0, 0, 0]):
        cells = json.dumps({"value": 1.5, "time": time, "quality": quality}).encode()
        topics.take(Message(f"plant/{'ab'[time % 2]}", cells, False, 0.0), delivery)
    assert [own.value for own in delivery.readings] == [1.5] * 8
