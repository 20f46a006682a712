"""Against mosquitto, which each test starts on loopback."""

import contextlib
import json
import subprocess

import numpy as np
import pandas as pd

from tests.serving.live.brokers import broker, plant, rows
from tests.serving.live.certificates import certificate
from tests.serving.live.watching import as_seconds, at_least_once, watching
from tests.support import INPUTS, OUTPUTS, assert_same_verdicts, free_port

ORIGIN = 1_700_000_000


def test_watcher_and_broker_may_both_be_killed(model, model_folder, faulty_log, tmp_path):
    port, parts, heard = free_port(), [], []
    address = f"mqtt://127.0.0.1:{port}"
    arguments = model_folder, f"{address}/plant", "--state", tmp_path / "state"
    arguments += "--publish", f"{address}/verdicts"
    with contextlib.ExitStack() as watchers:
        with broker(tmp_path, port), plant(port) as client:
            with watching(*arguments) as watcher:
                watcher.until_said("Watching")
                client.send(rows(faulty_log[:150]))
                watcher.until_rows(30)
                parts.append(watcher.kill())
            client.send([*rows(faulty_log[150:250]), ("plant", "{not json"), ("plant", '{"a": 1}')])
            watcher = watchers.enter_context(watching(*arguments))
            watcher.until(lambda: 124.5 in [row["time"] for row in client.heard])
            watcher.until_said("a row that has none of pump")
            assert "A row must be a JSON object" in watcher.err
            heard += client.heard
        watcher.until_said("Trying again")
        with broker(tmp_path, port), plant(port) as client:
            watcher.until_said("Watching", 2)
            client.send(rows(faulty_log[240:]))  # as a gateway repeats what it is unsure of
            watcher.until(lambda: 199.5 in [row["time"] for row in client.heard])
            parts.append(watcher.out)
            heard += client.heard
    batch = model.diagnose(faulty_log)
    assert_same_verdicts(at_least_once(parts, batch), batch)
    assert_same_verdicts(at_least_once([pd.DataFrame(heard)], batch), batch)


def test_stamped_tags_are_held_to_the_grid_over_tls(model, model_folder, faulty_log, tmp_path):
    port, (cert, key), secret = free_port(), certificate(tmp_path, "broker"), "s3cret-w0rd"
    subprocess.run(
        ["mosquitto_passwd", "-c", "-b", tmp_path / "users", "reader", secret], check=True
    )
    (tmp_path / "secret").write_text(secret + "\n")
    (tmp_path / "tags.toml").write_text('flow = "elsewhere/FT 1"')
    settings = f"certfile {cert}", f"keyfile {key}", f"password_file {tmp_path / 'users'}"
    arguments = model_folder, f"mqtts://127.0.0.1:{port}/plant", "--tags", tmp_path / "tags.toml"
    login = {"FAULTBANK_MQTT_USER": "reader", "FAULTBANK_MQTT_CA": cert}
    log = faulty_log[150:250].reset_index(drop=True)
    messages = [
        (
            "elsewhere/FT 1" if name == "flow" else f"plant/{name}",
            json.dumps(
                {
                    "value": value,
                    "time": ORIGIN + time,
                    "quality": "bad" if (row, name) == (20, "level") else "good",
                }
            ),
        )
        for row, time in enumerate(log["time"])
        for name, value in log.loc[row, INPUTS + OUTPUTS].items()
        if row == 0 or value != log.loc[row - 1, name]
    ]

    def log_in(client):
        client.tls_set(str(cert))
        client.username_pw_set("reader", secret)

    with (
        broker(tmp_path, port, *settings),
        watching(*arguments, **login, FAULTBANK_MQTT_PASSWORD="wrong-w0rd") as refused,
        watching(*arguments, FAULTBANK_MQTT_USER="reader") as distrustful,
        watching(*arguments, **login, FAULTBANK_MQTT_PASSWORD_FILE=tmp_path / "secret") as watcher,
        plant(port, log_in) as client,
    ):
        assert (refused.process.wait(120), distrustful.process.wait(120)) == (2, 2)
        assert "refuses the login" in refused.err
        assert "certificate verify failed" in distrustful.err
        watcher.until_said("Watching")
        client.send(messages)
        watcher.until_rows(len(log))
        assert "w0rd" not in watcher.err + refused.err
        log.loc[20, "level"] = np.nan
        assert_same_verdicts(as_seconds(watcher.out, ORIGIN), model.diagnose(log))


def test_rows_without_a_time_are_consecutive_and_numbers_are_dated_on_arrival(
    model, model_folder, faulty_log, tmp_path
):
    port, started = free_port(), pd.Timestamp.now("UTC")
    with (
        broker(tmp_path, port),
        watching(model_folder, f"mqtt://127.0.0.1:{port}/plant") as counting,
        watching(model_folder, f"mqtt://127.0.0.1:{port}/tags", "--every", "100ms") as holding,
        plant(port) as client,
    ):
        counting.until_said("Watching")
        holding.until_said("Watching")
        client.send(rows(faulty_log.drop(columns="time")))
        numbers = [(f"tags/{name}", faulty_log[name][0]) for name in INPUTS + OUTPUTS]
        holding.until(lambda: client.send(numbers) or len(holding.out) >= 5)
        counting.until_rows(len(faulty_log))
        counted, held = (as_seconds(own.out, started.timestamp()) for own in (counting, holding))
    untimed = (own.drop(columns=["time", "onset"]) for own in (counted, model.diagnose(faulty_log)))
    assert_same_verdicts(*untimed)
    now = (pd.Timestamp.now("UTC") - started).total_seconds()
    assert counted["time"].between(0, now).all()
    assert held["time"].between(0, now).all()
    np.testing.assert_allclose(np.diff(held["time"]), 0.1, atol=2e-3)
    steady = model.diagnose(faulty_log.iloc[[0] * len(held)].assign(time=np.arange(len(held)) / 2))
    np.testing.assert_allclose(held["score"], steady["score"], rtol=1e-6)


def test_a_level_of_the_topic_names_the_asset(fleet, fleet_folder, faulty_fleet_log, tmp_path):
    port, log = free_port(), faulty_fleet_log.query("40 <= time < 60")
    records = [(row.pop("tank"), row) for row in log.to_dict("records")]
    whole = [(f"site/{tank}/row", json.dumps(row)) for tank, row in records]
    singly = [
        (f"tags/{tank}/{name}", json.dumps({"value": row[name], "time": ORIGIN + row["time"]}))
        for tank, row in records
        for name in INPUTS + OUTPUTS
    ]
    arguments = fleet_folder, f"mqtt://127.0.0.1:{port}/site/+/row", "--state", tmp_path / "state"
    with (
        broker(tmp_path, port, "allow_anonymous true", "max_queued_messages 0"),
        plant(port) as client,
    ):
        with (
            watching(*arguments) as watcher,
            watching(fleet_folder, f"mqtt://127.0.0.1:{port}/tags/+", "--events") as tags,
        ):
            watcher.until_said("Watching")
            tags.until_said("Watching")
            client.send([*whole[:250], *singly])
            watcher.until_rows(250)
            tags.until_rows(1)
            assert tags.out[["asset", "fault"]].values.tolist()[0] == ["T3", "level"]
            watcher.process.terminate()
            watcher.process.wait()
            first = watcher.out
        client.send(whole[250:])
        with watching(*arguments) as watcher:
            watcher.until_rows(len(log) - 250)
            assert_same_verdicts(pd.concat([first, watcher.out]), fleet.diagnose(log))
