"""The default store and a failing one, from fresh processes where the state of MLflow matters."""

import http.server
import logging
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import faultbank
from faultbank.tracking.tracker import Tracker
from tests.support import FAULTBANK, INPUTS, free_port, tank_log

pytestmark = pytest.mark.xdist_group("store")
TINY = {"dataset.runs": 30, "limits.repeats": 1}
FIT = ["fit", "h.csv", "--inputs", "pump,valve", *(f"--set={k}={v}" for k, v in TINY.items())]
WINDOWS = {"PYTHONIOENCODING": "cp1252"}


def run(folder, *command, **environment):
    options = {"capture_output": True, "encoding": "cp1252", "errors": "replace"}
    return subprocess.run(command, cwd=folder, env=os.environ | environment, **options)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """In an awkward folder, on a console that lacks a letter of a signal's name."""
    folder = tmp_path_factory.mktemp("home") / "why? 100%41"
    folder.mkdir()
    tank_log(400, 0).rename(columns={"flow": "Δp"}).to_csv(folder / "h.csv", index=False)
    ended = run(folder, *FAULTBANK, *FIT, "--out", "model", "--register", "tank 1", **WINDOWS)
    assert ended.returncode == 0, ended.stderr
    assert "\\u0394p" in ended.stdout
    return folder


def test_the_store_stays_inside_its_project(project):
    assert list(project.parent.iterdir()) == [project]
    assert (project / "mlruns/mlflow.db").is_file()
    assert list(project.glob("mlruns/artifacts/*/artifacts/model/model.json"))


def test_registered_models_load_after_the_project_has_moved(project, tmp_path):
    script = """
import faultbank, mlflow
from faultbank.storage.mlflow_store import Store
uri = Store.find().uri
client = mlflow.MlflowClient(uri, uri)
client.set_registered_model_alias("tank 1", "live", "1")
run = client.get_model_version("tank 1", "1").run_id
registered = [f"models:/tank 1{version}" for version in ("/1", "@live", "/latest")]
for address in (*registered, f"runs:/{run}/model"):
    print(faultbank.load(address).fingerprint)
print(*(file.path for file in client.list_artifacts(run)))
"""
    moved = shutil.copytree(project, tmp_path / "elsewhere")
    away = project.rename(project.with_name("away"))
    try:
        ended = run(moved, sys.executable, "-c", script)
    finally:
        away.rename(project)
    expected = [faultbank.load(project / "model").fingerprint] * 4
    assert ended.stdout.split() == [*expected, "model", "plots"], ended.stderr


def test_two_commands_may_create_the_store_at_once(tmp_path):
    script = "from faultbank.storage.mlflow_store import Store, import_mlflow; import_mlflow()\n"
    script += "print(flush=True); input()\nwith Store.find().opened() as c: c.search_experiments()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": tmp_path}
    both = [subprocess.Popen([sys.executable, "-c", script], **pipes) for _ in range(2)]
    for process in both:
        process.stdout.readline()
    for process in both:
        os.write(process.stdin.fileno(), b"\n")
    assert [(process.communicate(), process.returncode)[1] for process in both] == [0, 0]


def test_a_deleted_experiment_stays_deleted(cli, project, tmp_path):
    shutil.copytree(project, tmp_path, dirs_exist_ok=True)
    tracker = Tracker.connect()
    tracker.client.delete_experiment(tracker.experiment)
    ended = cli(*FIT, "--out", "again")
    assert (ended.code, "has been deleted" in ended.err) == (2, True)
    assert tracker.client.get_experiment(tracker.experiment).lifecycle_stage == "deleted"


@pytest.mark.parametrize("name", ["a@b", "a/b", "a:b", " ", ".."])
def test_a_bad_name_is_refused_before_any_training(cli, name):
    tank_log(400, 0).to_csv("h.csv", index=False)
    ended = cli(*FIT, "--out", "model", "--register", name)
    assert (ended.code, ended.err.count("\n"), "is no name" in ended.err) == (2, 1, True)


@pytest.mark.parametrize("password", ["hunter22", "hunter22%2F@x"])
@pytest.mark.parametrize(
    "command",
    [
        "fit h.csv --out model",
        "diagnose models:/a/1 h.csv",
        "fit h.csv --out URL",
        "generate linear --out FTP",
        "inspect URL",
        "prepare URL",
    ],
)
def test_no_message_holds_a_password(cli, monkeypatch, caplog, command, password):
    url = f"http://me:{password}@127.0.0.1:{free_port()}/x"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", url)
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")
    tank_log(400, 0).to_csv("h.csv", index=False)
    ended = cli(*command.replace("URL", url).replace("FTP", url.replace("http", "ftp")).split())
    assert (ended.code, "me:***" in ended.err) == (2, True)
    assert "hunter" not in ended.out + ended.err + caplog.text
    assert [path.name for path in Path().iterdir()] == ["h.csv"]


class Overloaded(http.server.BaseHTTPRequestHandler):
    """Knows the experiment, and takes no run."""

    def do_GET(self):
        self.answer(200, b'{"experiment": {"experiment_id": "1", "lifecycle_stage": "active"}}')

    def do_POST(self):
        self.answer(503, b"busy")

    def answer(self, status, body):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


def test_a_store_that_fails_later_costs_no_model_and_no_setting(monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Overloaded) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{server.server_port}")
        logging.disable(logging.DEBUG)
        with pytest.warns(faultbank.DataWarning, match="fitted, but not tracked .*503"):
            model = faultbank.fit(tank_log(400, 0), inputs=INPUTS, settings=TINY, track=True)
        server.shutdown()
    assert len(model.faults) == 3
    assert logging.root.manager.disable == logging.DEBUG
    logging.disable(logging.NOTSET)


def test_fit_leaves_the_caller_s_filters_and_levels_as_they_were(tmp_path):
    script = f"""
import logging, warnings, pandas, faultbank
names = "", "mlflow", "alembic", "sqlalchemy", "torch", "matplotlib", "mine"
for name in names:
    logging.getLogger(name).setLevel(logging.ERROR)
def settings():
    levels = [(own.level, own.disabled) for own in map(logging.getLogger, names)]
    return [*warnings.filters], levels, [*logging.root.handlers]
log, before = pandas.read_csv("h.csv"), settings()
faultbank.fit(log, inputs={INPUTS}, settings={TINY}, track=True)
assert settings() == before
"""
    tank_log(400, 0).to_csv(tmp_path / "h.csv", index=False)
    ended = run(tmp_path, sys.executable, "-c", script)
    assert ended.returncode == 0, ended.stderr
