"""mosquitto on loopback, and a plant that publishes to it."""

import contextlib
import getpass
import json
import os
import shutil
import socket
import subprocess
import threading

import pytest
from paho.mqtt import client as mqtt

from tests.support import running, wait_until


@contextlib.contextmanager
def broker(folder, port, *settings):
    if not (
        program := shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    ):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("mosquitto is not installed")
    lines = (
        f"user {getpass.getuser()}",
        f"listener {port} 127.0.0.1",
        *(settings or ["allow_anonymous true"]),
    )
    (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with running([program, "-c", folder / "mosquitto.conf"], stderr=subprocess.DEVNULL):
        wait_until(listens)
        yield


@contextlib.contextmanager
def plant(port, prepare=lambda client: None):
    """A client that sends with `send`, and gathers what comes on `verdicts` in `heard`."""
    client, ready = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2), threading.Event()
    client.heard = []
    client.on_message = lambda _, __, message: client.heard.append(json.loads(message.payload))
    client.on_subscribe = lambda *_: ready.set()

    def send(messages):
        for sent in [client.publish(topic, payload, 1) for topic, payload in messages]:
            sent.wait_for_publish(60)

    client.send = send
    prepare(client)
    client.connect("127.0.0.1", port)
    client.subscribe("verdicts", 1)
    client.loop_start()
    assert ready.wait(60)
    yield client
    client.disconnect()


def rows(log):
    return [("plant", json.dumps(row)) for row in log.to_dict("records")]
