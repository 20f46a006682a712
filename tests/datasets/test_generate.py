import operator
import os
import signal
import subprocess
import warnings

import fsspec
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from moto.server import ThreadedMotoServer

import faultbank
from faultbank import DataWarning, InputError
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.executors import Executor
from faultbank.datasets.generate import generate, open_source
from faultbank.datasets.log_source import LogSource
from faultbank.logs.cells import Cells
from faultbank.studies.study_file import build_study, read_study
from faultbank.training.train import train
from faultbank.workflows.pretrain import Pretraining
from tests.support import BIN, FAULTBANK, INPUTS, OUTPUTS, free_port, running, tank_log, wait_until

RUNS = 1200  # fourteen shards


def linear(out, executor=None, **settings):
    study = read_study("linear", {"dataset.runs": 30} | settings)
    return generate(open_source(study), out, executor or Executor())


def from_log(log, out, **study):
    study = {"logs": {"inputs": INPUTS}, "dataset": {"runs": 60}, "mlp": {"steps": 40}} | study
    return generate(LogSource.read(build_study(study, "test"), [Cells.of(log)]), out, Executor())


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return linear(tmp_path_factory.mktemp("whole") / "data", **{"dataset.runs": RUNS})


def test_the_seed_decides_the_data(tmp_path):
    first, again, other = (
        linear(tmp_path / "d", seed=s).manifest["content_hash"] for s in (1, 1, 2)
    )
    assert first == again != other


def test_labels_say_what_was_injected_and_splits_share_no_row(tmp_path):
    log = tank_log(3000, 0)
    from_log(log, tmp_path / "data")
    runs = pd.read_parquet(tmp_path / "data" / "runs")
    assert set(runs["split"]) == {"train", "calibration", "test"}
    assert runs.groupby("time")["split"].nunique().max() == 1
    assert runs.groupby("run")["split"].nunique().max() == 1
    added = runs[OUTPUTS].to_numpy() - log.set_index("time").loc[runs["time"], OUTPUTS].to_numpy()
    expected = (runs["fault"].to_numpy()[:, None] == np.array(OUTPUTS)) * runs[["size"]].to_numpy()
    np.testing.assert_allclose(added, expected, atol=1e-12)
    assert runs["size"].min() < 0 < runs["slope"].max()


def test_the_test_split_has_no_say_in_the_model(tmp_path):
    def limits(log):
        faults = [{"size": [0.3, 1.5], "unit": "signal"}]
        dataset = from_log(log, tmp_path / "data", faults=faults)
        monitor = train(dataset.study, dataset, Executor()).model.monitor
        return [*monitor.tested_bank.weights.flat, *(e.limit for e in monitor.estimators.values())]

    log = tank_log(3000, 0)
    before = limits(log)
    tested = log["time"].isin(
        pd.read_parquet(tmp_path / "data/runs").query("split == 'test'")["time"]
    )
    assert limits(log.assign(flow=log["flow"] + 0.3 * tested)) == pytest.approx(before, rel=1e-4)


def test_a_damaged_shard_is_named(tmp_path):
    dataset, shard = linear(tmp_path / "data"), tmp_path / "data/runs/part-0000000.parquet"
    shard.write_bytes(shard.read_bytes()[:-9])
    with pytest.raises(InputError, match=r"runs/part-0000000\.parquet is truncated"):
        dataset.runs(0)


@pytest.fixture
def s3(monkeypatch, tmp_path):
    """A real server on loopback. With an endpoint and keys, the client asks no other host."""
    server = ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)
    settings = {
        "ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
        "CONFIG_FILE": str(tmp_path / "none"),
    }
    for key, value in settings.items():
        monkeypatch.setenv(f"AWS_{key}", value)
    server.start()
    yield fsspec.filesystem("s3", skip_instance_cache=True)
    server.stop()


def test_a_dataset_can_go_to_a_bucket_or_its_root(s3, tmp_path):
    local = linear(f"local://{tmp_path}/data").manifest
    for bucket, url in (("one", "s3://one/plant/data"), ("two", "s3://two")):
        s3.mkdir(bucket)
        assert linear(url).manifest["content_hash"] == local["content_hash"]
        assert len(Dataset.open(url).runs(0)) == 30
        assert len(s3.find(bucket)) == len(local["files"]) + 1
        with pytest.raises(InputError, match="cannot be replaced safely"):
            linear(url)
    with pytest.raises(InputError, match="s3://three/data cannot be used"):
        linear("s3://three/data")


def test_a_scheduler_without_workers_is_not_waited_for_in_silence():
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        with (
            warnings.catch_warnings(action="error", category=DataWarning),
            pytest.raises(DataWarning, match="has no workers"),
        ):
            list(Executor(client).map("Adding", operator.add, 1, [2]))
        cluster.scale(1)
        assert list(Executor(client).map("Adding", operator.add, 1, [2])) == [3]


def test_a_dataset_can_go_to_another_object_store(tmp_path):
    remote = linear("memory://bucket/data")
    assert remote.manifest["content_hash"] == linear(tmp_path / "data").manifest["content_hash"]
    assert len(remote.runs(0)) == 30
    fsspec.filesystem("memory").rm("/bucket", recursive=True)


@pytest.mark.xdist_group("whole")
def test_a_killed_generate_leaves_the_old_dataset_and_resumes(tmp_path, whole):
    old = linear(tmp_path / "data").manifest
    with running([*FAULTBANK, "generate", "linear", "--runs", RUNS, "--out", tmp_path / "data"]):
        wait_until(lambda: list(tmp_path.glob(".data.*/runs/*")))
    assert Dataset.open(tmp_path / "data").manifest == old
    kept = {path.name: path.stat().st_mtime_ns for path in tmp_path.glob(".data.*/runs/*")}
    resumed = linear(tmp_path / "data", **{"dataset.runs": RUNS})
    assert resumed.manifest["content_hash"] == whole.manifest["content_hash"]
    assert kept == {name: (tmp_path / "data/runs" / name).stat().st_mtime_ns for name in kept}


@pytest.mark.xdist_group("whole")
def test_a_cluster_gives_the_same_data_though_a_worker_dies(tmp_path, whole, cli):
    port, quiet = free_port(), {"stderr": subprocess.DEVNULL}
    address, local = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0"]
    worker = [BIN / "dask", "worker", address, "--nthreads", 1, "--no-nanny", *local]
    with (
        running([BIN / "dask", "scheduler", "--port", port, *local], **quiet),
        running(worker, **quiet) as doomed,
        running(worker, **quiet),
        Client(address, timeout=120, set_as_default=False) as client,
    ):
        client.wait_for_workers(2, timeout=120)

        def kill_midway(stage, done, total):
            if (stage, done) == ("Making runs", 2):
                os.kill(doomed.pid, signal.SIGKILL)

        made = linear(tmp_path / "data", Executor(client, kill_midway), **{"dataset.runs": RUNS})
        assert len(client.nthreads()) == 1
        assert made.manifest["content_hash"] == whole.manifest["content_hash"]
        np.testing.assert_allclose(made.features(5)[0], whole.features(5)[0], atol=1e-5)
        sweep = ["--set=dataset.runs=40", "--set=mlp.steps=40", "--set=mlp.architectures=[[4],[8]]"]
        sweep += ["--set=plant.rows=200", "--set=limits.repeats=1"]
        sweep.append('--set=estimators=[{name="own",class="sklearn.naive_bayes.GaussianNB"}]')
        ended = cli(
            "train", "linear", "--out", "model", "--scheduler", address, "--no-track", *sweep
        )
        assert (ended.code, "Saved the model" in ended.err) == (0, True)
        assert "own" in faultbank.load("model").monitor.estimators
        small = Pretraining(plants=2, steps=40, seed=2)
        remote, here = (small.carry_out("", Executor(own))[0] for own in (client, None))
        np.testing.assert_allclose(remote.curve, here.curve, rtol=1e-3)
