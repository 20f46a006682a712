import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import faultbank
from faultbank import InputError
from faultbank.storage import atomic
from faultbank.storage.manifest import digest, manifest_bytes
from faultbank.storage.schema import FORMAT
from tests.support import assert_same_verdicts, running


@pytest.fixture
def copy(model_folder, tmp_path):
    return shutil.copytree(model_folder, tmp_path / "model")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_saved_model_opens_whole(model, copy, faulty_log):
    model.save(copy)
    loaded = faultbank.load(copy)
    assert_same_verdicts(loaded.diagnose(faulty_log), model.diagnose(faulty_log), tolerance=0)
    assert (loaded.findings, loaded.documents) == (model.findings, model.documents)


@pytest.mark.parametrize("name", ["manifest.json", "model.json", "arrays.npz"])
def test_a_truncated_file_is_named(copy, name):
    (copy / name).write_bytes((copy / name).read_bytes()[:-40])
    with pytest.raises(InputError, match=f"damaged: {name}"):
        faultbank.load(copy)


def test_a_newer_format_is_refused(copy):
    manifest = json.loads((copy / "manifest.json").read_text())
    (copy / "manifest.json").write_text(json.dumps(manifest | {"format": FORMAT + 1}))
    with pytest.raises(InputError, match=f"format {FORMAT + 1}, newer"):
        faultbank.load(copy)


def test_a_pickle_in_a_model_is_never_opened(copy):
    np.savez(copy / "arrays.npz", array0=np.array([{}], dtype=object))
    digests = {name: digest(content) for name, content in contents(copy).items()}
    (copy / "manifest.json").write_bytes(manifest_bytes("model", digests))
    with pytest.raises(InputError, match="allow_pickle"):
        faultbank.load(copy)


def test_nothing_that_faultbank_did_not_write_is_replaced(model, copy):
    (copy / "notes.txt").write_text("mine")
    for target in (copy, copy.parent, copy / "notes.txt"):
        with pytest.raises(InputError, match="left alone"):
            model.save(target)
    assert (copy / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    "reaction", ["SIG_IGN", "SIG_DFL"], ids=["write fails", "process is killed"]
)
def test_a_save_that_runs_out_of_room_leaves_the_old_model(copy, grid_model_folder, reaction):
    before = contents(copy)
    script = f"""
import faultbank, resource, signal
model = faultbank.load({str(grid_model_folder)!r})
signal.signal(signal.SIGXFSZ, signal.{reaction})
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
model.save({str(copy)!r})
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "File too large" in ended.stderr or ended.returncode == -25
    assert contents(copy) == before


@pytest.mark.parametrize("end", ["raise OSError('no room')", "os._exit(9)"], ids=["error", "kill"])
def test_an_end_between_two_renames_leaves_the_old_model(copy, model, end):
    before = contents(copy)
    script = f"""
import os, pathlib
from faultbank.storage import atomic
rename, atomic._exchange = pathlib.Path.rename, lambda *_: False
def failing(path, target):
    if path.suffix == ".partial":
        {end}
    return rename(path, target)
pathlib.Path.rename = failing
with atomic.replacing_folder(pathlib.Path({str(copy)!r}), "model") as folder:
    (folder / "new").touch()
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode
    assert copy.exists() == ("raise" in end)
    assert faultbank.load(copy).fingerprint == model.fingerprint
    assert contents(copy) == before


def test_two_renames_replace_a_model_and_leave_nothing_beside_it(copy, grid_model, monkeypatch):
    monkeypatch.setattr(atomic, "_exchange", lambda *_: False)
    grid_model.save(copy)
    assert faultbank.load(copy).fingerprint == grid_model.fingerprint
    assert list(copy.parent.iterdir()) == [copy]


def test_line_endings_that_git_has_changed_are_named(copy):
    for path in copy.glob("*.json"):
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    with pytest.raises(InputError, match=r"line endings of model.json .* core.autocrlf"):
        faultbank.load(copy)


def test_a_model_s_requirements_never_ask_an_index_for_faultbank(copy):
    command = [sys.executable, "-m", "pip", "install", "--dry-run", "--no-index", "-r"]
    ended = subprocess.run([*command, "requirements.txt"], cwd=copy, capture_output=True, text=True)
    assert ended.returncode
    assert "--env-manager-local" in ended.stderr


def test_what_a_killed_command_left_is_removed_by_the_next(tmp_path):
    script = f"""
import pathlib, time
from faultbank.storage import atomic
folder = pathlib.Path({str(tmp_path)!r})
with atomic.replacing_file(folder / "a.csv"), atomic.replacing_folder(folder / "b", "model"):
    print(flush=True)
    time.sleep(600)
"""
    write = f"from faultbank.storage.atomic import *; write_file(Path({str(tmp_path)!r}, 'c'), '')"
    with running([sys.executable, "-c", script], stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        for path in tmp_path.iterdir():
            os.utime(path, (0, 0))
        subprocess.run([sys.executable, "-c", write], check=True)
        assert len([*tmp_path.glob(".*.partial")]) == 2
    subprocess.run([sys.executable, "-c", write], check=True)
    assert [path.name for path in tmp_path.iterdir()] == ["c"]
