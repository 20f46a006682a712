"""Small plants, and helpers that several tests share."""

import contextlib
import io
import os
import signal
import socket
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import scipy.io
import scipy.signal

from faultbank.systems.fornasini_marchesini import FornasiniMarchesini

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
FAULTBANK = [sys.executable, "-m", "faultbank"]
INPUTS, OUTPUTS = ["pump", "valve"], ["level", "flow", "pressure"]
SMALL = {"dataset.runs": 60, "limits.repeats": 2}  # where the shared network serves
QUICK = {"dataset.runs": 120, "mlp.steps": 600, "limits.repeats": 2}  # where one is trained
THOROUGH = {"dataset.runs": 200, "limits.repeats": 2}
SMALL_FLAGS = [f"--set={key}={value}" for key, value in SMALL.items()]
QUICK_FLAGS = [f"--set={key}={value}" for key, value in QUICK.items()]


def tank_log(rows, seed, swing=1.0):
    """A healthy plant with two inputs and three outputs, sampled every half second."""
    rng = np.random.default_rng(seed)
    u = swing * np.repeat(rng.uniform(-1, 1, (rows // 20 + 6, 2)), 20, axis=0)[: rows + 100]
    mixed = u @ [[1.0, 0.5, -0.6], [-0.4, 0.8, 0.9]]
    y = [
        scipy.signal.lfilter([0, 1 - p], [1, -p], x)
        for p, x in zip((0.8, 0.5, 0.7), mixed.T, strict=True)
    ]
    y = np.transpose(y) + 0.03 * rng.standard_normal(mixed.shape) + [5, 10, 20]
    frame = pd.DataFrame(np.hstack([u, y])[100:].round(5), columns=INPUTS + OUTPUTS)
    frame.insert(0, "time", np.arange(rows) / 2)
    return frame


def biased(log, column, size, start, stop=None):
    rows = np.arange(len(log))
    return log.assign(
        **{column: log[column] + size * ((rows >= start) & (rows < (stop or len(log))))}
    )


def strip_log(rows, seed):
    """A row for each time and position: one smooth signal on an uneven grid, with no input."""
    rng, positions = np.random.default_rng(seed), np.array([0, 1, 2, 3.5, 5, 6, 8])
    level, tilt = scipy.signal.lfilter([0.1], [1, -0.9], rng.normal(0, 4, (2, rows)))
    heat = 50 + level[:, None] + tilt[:, None] * positions / 8 + 0.05 * positions**2
    heat += rng.normal(0, 0.05, heat.shape)
    index = pd.MultiIndex.from_product([np.arange(float(rows)), positions], names=["time", "x"])
    return pd.DataFrame({"heat": heat.ravel()}, index).reset_index()


def noisy_grid_system(**changes):
    matrices = {
        "A1": [[0.4, 0.1], [-0.1, 0.3]],
        "A2": [[0.35, -0.2], [0.15, 0.4]],
        "C": [[1.0, 0.5]],
        "B1": [[1.0], [0.0]],
        "B2": [[0.2], [0.5]],
        "F1": [[0.5], [0.0]],
        "F2": [[0.3], [0.6]],
        "Kf": [[0.4]],
        "H1": [[1.0, 0.0], [0.3, 0.8]],
        "H2": [[0.6, -0.2], [0.0, 1.0]],
        "Q": [[0.5, 0.1], [0.1, 0.3]],
        "R": [[0.4]],
    }
    return FornasiniMarchesini.of(**matrices | changes)


def assert_same_verdicts(actual, expected, tolerance=1e-7):
    """Files and JSON cannot tell an empty text from a missing one, nor 1 from 1.0."""
    blank = {name: "" for name in ("signals", "missing", "note") if name in expected}
    tables = [
        frame.reset_index(drop=True).astype(dict.fromkeys(blank, object)).fillna(blank)
        for frame in (actual, expected)
    ]
    tables = [
        table.astype(dict.fromkeys(expected.select_dtypes("number"), float)) for table in tables
    ]
    pd.testing.assert_frame_equal(*tables, check_dtype=False, rtol=tolerance, atol=tolerance)


def zipped(files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return file.getvalue()


def matlab(variables, **options):
    file = io.BytesIO()
    scipy.io.savemat(file, variables, **options)
    return file.getvalue()


def crashing_matlab():
    """The type of its numbers is one that does not exist, which SciPy does not check."""
    content = bytearray(matlab({"y": np.arange(9.0)}))
    assert content[176] == 9
    content[176] = 200
    return bytes(content)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextlib.contextmanager
def running(command, **options):
    """A process, killed with all its children when the block ends."""
    path = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "MLFLOW_DISABLE_TELEMETRY": "true"}
    options = (
        {"stdout": subprocess.DEVNULL}
        | options
        | {"env": os.environ | path | options.get("env", {})}
    )
    with subprocess.Popen(list(map(str, command)), start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


@contextlib.contextmanager
def serving(command, probe="/ping", **options):
    """A client of the server that `command` starts on a free loopback port."""
    port = free_port()
    with (
        running([*command, "--host", "127.0.0.1", "--port", port], **options) as process,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False) as client,
    ):

        def answers():
            assert process.poll() is None, "the server has stopped"
            with contextlib.suppress(httpx.TransportError):
                return client.get(probe).status_code == 200

        wait_until(answers)
        client.pid = process.pid
        yield client


def labview(*segments):
    """Each is the second at which it began, its X0, and a frame with a row for each second."""
    lines = ["LabVIEW Measurement\t", "X_Columns\tNo", "***End_of_Header***"]
    for second, first_x, frame in segments:
        keys = {"Date": "2026/03/02", "Time": f"08:00:{second:02}", "X0": first_x, "Delta_X": 1}
        lines += ["", f"Channels\t{frame.shape[1]}"]
        lines += [key + f"\t{value}" * frame.shape[1] for key, value in keys.items()]
        lines += ["***End_of_Header***", "\t".join(["X_Value", *frame, "Comment"])]
        lines += ["".join(f"\t{value}" for value in row) for row in frame.to_numpy()]
    return "\n".join(lines) + "\n"
