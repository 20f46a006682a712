import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

import faultbank
from faultbank import InputError
from faultbank.storage.manifest import digest, manifest_bytes
from tests.support import assert_same_verdicts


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
    (copy / "manifest.json").write_text(json.dumps(manifest | {"format": 3}))
    with pytest.raises(InputError, match="format 3, newer"):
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
