"""Against an asyncua server, which each test starts on loopback."""

import contextlib
import datetime

import numpy as np
import pandas as pd
import pytest
from asyncua import sync, ua
from asyncua.crypto.permission_rules import User, UserRole

from tests.serving.live.certificates import certificate
from tests.serving.live.watching import as_seconds, watching
from tests.support import INPUTS, OUTPUTS, assert_same_verdicts, free_port

ORIGIN = 1_700_000_000
SIGNALS = INPUTS + OUTPUTS


class OneReader:
    def get_user(self, _, username=None, password=None, certificate=None):
        return User(UserRole.User) if (username, password) == ("reader", "s3cret-w0rd") else None


@contextlib.contextmanager
def server(port, first, files=None, history=False):
    """A function that writes rows. `first` is the row that it starts with."""
    own = sync.Server()
    own.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    policies = ua.SecurityPolicyType
    secure = [policies.Basic256Sha256_SignAndEncrypt, policies.Basic256Sha256_Sign]
    own.set_security_policy(secure if files else [policies.NoSecurity])
    if files:
        own.aio_obj.iserver.set_user_manager(OneReader())
        own.load_certificate(files[0])
        own.load_private_key(files[1])
    nodes = {name: own.nodes.objects.add_variable(f"ns=1;s={name}", name, 0.0) for name in SIGNALS}

    def write(log):
        for row in log.to_dict("records"):
            stamp = datetime.datetime.fromtimestamp(ORIGIN + row["time"], datetime.UTC)
            for name, node in nodes.items():
                status = (
                    ua.StatusCodes.BadSensorFailure if np.isnan(row[name]) else ua.StatusCodes.Good
                )
                value = ua.Variant(float(np.nan_to_num(row[name])), ua.VariantType.Double)
                node.write_value(ua.DataValue(value, ua.StatusCode(status), SourceTimestamp=stamp))

    write(first)
    own.start()
    for node in nodes.values() if history else ():
        own.tloop.post(own.aio_obj.historize_node_data_change(node.aio_obj, period=None))
    try:
        yield write
    finally:
        own.stop()


@pytest.fixture
def tags(tmp_path):
    (tmp_path / "tags.toml").write_text("".join(f'{name} = "ns=1;s={name}"\n' for name in SIGNALS))
    return tmp_path / "tags.toml"


def test_an_outage_is_a_gap_and_a_killed_watcher_goes_on(model, model_folder, faulty_log, tags):
    port, log = free_port(), faulty_log.copy()
    log.loc[130:132, "pressure"] = np.nan
    arguments = (
        model_folder,
        f"opc.tcp://127.0.0.1:{port}",
        "--tags",
        tags,
        "--state",
        tags.with_name("state"),
    )
    with contextlib.ExitStack() as watchers:
        with server(port, log[100:101]) as write:
            with watching(*arguments) as watcher:
                watcher.until_rows(1)
                write(log[101:170])
                watcher.until(
                    lambda: f'"released": {ORIGIN + 84.5}' in tags.with_name("state").read_text()
                )
                before = watcher.kill()
            write(log[170:171])
            watcher = watchers.enter_context(watching(*arguments))
            watcher.until_rows(1)
            write(log[171:240])
            watcher.until_rows(70)
        watcher.until_said("Trying again")
        with server(port, log[300:301]) as write:
            watcher.until_rows(71)
            write(log[301:])
            watcher.until_rows(170)
            found = as_seconds(pd.concat([before, watcher.out]), ORIGIN)
    assert_same_verdicts(found, model.diagnose(pd.concat([log[100:240], log[300:]])))


def test_what_was_missed_is_read_from_the_history(model, model_folder, faulty_log, tags):
    port, log, state = free_port(), faulty_log[150:260], tags.with_name("state")
    arguments = model_folder, f"opc.tcp://127.0.0.1:{port}", "--tags", tags, "--state", state
    with server(port, log[:1], history=True) as write:
        with watching(*arguments) as watcher:
            watcher.until_rows(1)
            write(log[1:30])
            watcher.until_rows(30)
            watcher.process.terminate()
            watcher.process.wait()
            before = watcher.out
        write(log[30:100])
        with watching(*arguments) as watcher:
            watcher.until_rows(60)
            write(log[100:])
            watcher.until_rows(80)
            found = as_seconds(pd.concat([before, watcher.out]), ORIGIN)
    assert_same_verdicts(found, model.diagnose(log))


def test_signed_and_encrypted_modes_with_a_login(
    model_folder, faulty_log, tags, tmp_path, cli, monkeypatch
):
    port, ours, theirs = (
        free_port(),
        certificate(tmp_path, "client"),
        certificate(tmp_path, "server"),
    )
    given = {"CERT": ours[0], "KEY": ours[1], "SERVER_CERT": theirs[0], "USER": "reader"}
    login = {f"FAULTBANK_OPCUA_{name}": value for name, value in given.items()}
    right = login | {"FAULTBANK_OPCUA_PASSWORD": "s3cret-w0rd"}
    arguments = model_folder, f"opc.tcp://127.0.0.1:{port}", "--tags", tags
    with (
        server(port, faulty_log[:1], theirs) as write,
        watching(*arguments, **right) as encrypted,
        watching(*arguments, **right, FAULTBANK_OPCUA_MODE="Sign") as signed,
    ):
        for watcher in (encrypted, signed):
            watcher.until_rows(1)
        write(faulty_log[1:20])
        for watcher in (encrypted, signed):
            watcher.until_rows(20)
            assert "w0rd" not in watcher.err

        def refusal(environment):
            for name, value in environment.items():
                monkeypatch.setenv(name, str(value))
            ended = cli("watch", *arguments)
            assert ended.code == 2
            assert "w0rd" not in ended.err
            return ended.err

        assert "refuses us" in refusal({})
        assert "refuses us" in refusal(login | {"FAULTBANK_OPCUA_PASSWORD": "wrong-w0rd"})
        tags.write_text(tags.read_text().replace("s=flow", "s=flw"))
        assert "refuses the node ns=1;s=flw: BadNodeIdUnknown" in refusal(right)
