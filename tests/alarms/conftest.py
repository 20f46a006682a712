import contextlib
import http.server
import json
import threading
from pathlib import Path

import pytest
from fastapi.testclient import TestClient

from faultbank.alarms.store import Store
from faultbank.serving.app import create_app


@pytest.fixture
def sqlite(tmp_path):
    return f"sqlite:///{tmp_path}/plant.db"


class Site:
    """A log that grows, a watcher that a scheduler runs, and a server on its store."""

    def __init__(self, cli, model_folder, store, client):
        self._cli, self.model_folder, self.store, self.client = cli, model_folder, store, client

    def log(self, rows):
        rows.to_csv("log.csv", mode="a", index=False, header=not Path("log.csv").exists())
        ended = self._cli("watch", self.model_folder, "log.csv", "--once", "--store", self.store)
        assert ended.code == 0, ended.err
        return ended

    def alarms(self, *keys):
        found = self.client.get("/alarms").json()["alarms"]
        return [tuple(alarm[key] for key in keys) for alarm in found] if keys else found

    def post(self, number, action, **body):
        return self.client.post(f"/alarms/{number}/{action}", json={"by": "Ana"} | body)

    def changes(self, number):
        return [own["what"] for own in self.client.get(f"/alarms/{number}").json()["history"]]


@pytest.fixture
def site_on(cli, model, model_folder):
    with contextlib.ExitStack() as stores:

        def site_on(url, folder=model_folder):
            store = stores.enter_context(contextlib.closing(Store(url, create=True)))
            site = Site(cli, folder, url, TestClient(create_app(model, store=store)))
            site.tend = store.tend
            return site

        yield site_on


@pytest.fixture
def webhook(monkeypatch):
    """Its `heard` has each body that it took. It answers with `status`."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.heard += [body] * (server.status == 200)
            self.send_response(server.status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.heard, server.status = [], 200
        server.place = f"127.0.0.1:{server.server_port}/hook/s3cret-w0rd"
        server.kinds = lambda: [own["kind"] for body in server.heard for own in body["notices"]]
        monkeypatch.setenv("FAULTBANK_NOTIFY", f"http://{server.place}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()
