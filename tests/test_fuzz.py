"""Each of our own parsers gives a result or an InputError, within a cap on time and memory.

FUZZ_EXAMPLES=20000 makes it a long run.
"""

import base64
import contextlib
import hashlib
import os
import signal
import struct
import tracemalloc

import pandas as pd
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from faultbank import InputError
from faultbank.logs.cells import Cells
from faultbank.logs.options import LogSchema, ReadOptions
from faultbank.logs.prepared import prepared
from faultbank.logs.read import read_bytes
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.treating import Asked
from faultbank.studies.study_file import read_study
from faultbank.systems.formulas import Formulas
from tests.logs.test_exports import SHAPES, STAMPS, TIMES
from tests.support import ROOT

fuzzed = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", "120")),
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],  # shrinking would take longer than the run
)
SECONDS, BYTES = 60, 300 << 20  # far beyond any sound run, so that only a hang or a bomb meets them
PIECES = [
    *"0 1 9 24 60 99 -9999 1e308 1e-320 99999999999999999999 nan".split(),
    *",;.:/-+()[]{}=#",
    *"T Z PM UTC CST Mar time Value tag Quality Bad ON °C Δ ² ٣ ^ ** ` \" ' \\ true".split(),
    *(" ", "\t", "\n", "\r", "\0", ""),
]


@contextlib.contextmanager
def capped():
    def hung(*_):
        raise TimeoutError

    previous = signal.signal(signal.SIGALRM, hung)
    signal.alarm(SECONDS)
    tracemalloc.start()
    try:
        with contextlib.suppress(InputError):
            yield
        assert tracemalloc.get_traced_memory()[1] < BYTES
    finally:
        tracemalloc.stop()
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous)


@st.composite
def mutated(draw, texts):
    """A sound text with a few stretches replaced, since pure noise is refused at once."""
    text = draw(st.sampled_from(texts))
    for _ in range(draw(st.integers(0, 4))):
        start = draw(st.integers(0, len(text)) | st.integers(0, min(len(text), 90)))
        stop = start + draw(st.sampled_from([0, 1, 2, 4, 12, 5000]))
        text = text[:start] + draw(st.sampled_from(PIECES)) + text[stop:]
    return text


LABVIEW = "LabVIEW Measurement\nX_Columns\tNo\nX0\t2\nDelta_X\t0.5\nX_Value\ta\n\t1\n\t2\n"
TABLES = [LABVIEW, *(text for text in SHAPES.values() if isinstance(text, str))]


@fuzzed
@given(
    mutated(TABLES),
    st.sampled_from([None, "30min"]),
    st.none() | mutated(["flow > 42 and heat != 1 or `flow` == on"]),
)
def test_text_tables(text, every, condition):
    with capped():
        table = read_bytes(text.encode(), "log", ReadOptions(), 10**6, LogSchema())
        assert next(iter(prepared([table], Asked(every, condition)))) == "time"


@fuzzed
@given(
    st.sampled_from([*STAMPS, "%Y-%m-%dT%H:%M:%S.%f+02:00", "%H:%M:%S", "%s"]).flatmap(
        lambda pattern: st.lists(mutated(list(TIMES.strftime(pattern))), min_size=1, max_size=3)
    ),
    st.sampled_from([None, "Europe/Berlin"]),
)
def test_time_stamps(stamps, zone):
    with capped():
        table = Cells(pd.DataFrame({"time": stamps}), options=ReadOptions(timezone=zone))
        seconds, column = (clock := Clock()).read(table, "time")
        assert len(clock.write(seconds, column)) == len(clock.column(seconds)) == len(stamps)


@fuzzed
@given(mutated([path.read_text("utf-8") for path in sorted(ROOT.glob("pipelines/*.toml"))]))
def test_study_files(tmp_path, text):
    (tmp_path / "study.toml").write_bytes(text.encode())
    with capped():
        assert read_study(str(tmp_path / "study.toml"), {}).name


@fuzzed
@given(mutated(["sqrt(max(x, 0)) * 2.5 - u^2 / (1 + `a b`)", "where(x < 1, exp(-x), 9^9^x)"]))
def test_equations(text):
    with capped():
        assert Formulas({"y": text}, {"x": 1.0}, {"x": "u - x"}).compile().outputs == ("y",)


@fuzzed
@given(st.data(), st.booleans())
def test_state_tokens(model, faulty_log, data, signed):
    """Its checksum is no secret, so a client may well send a changed state with a right one."""
    stream = model.stream()
    stream.update(faulty_log[:30])
    raw = base64.b64decode(stream.state)
    scalars, _, numbers = raw[32:].partition(b"\n")
    at = data.draw(st.integers(0, len(numbers)) | st.integers(len(numbers) - 400, len(numbers)))
    floats = st.floats().map(lambda value: struct.pack("d", value) * 40)
    patch = data.draw(st.binary(max_size=8) | floats)[: len(numbers) - at]
    body = data.draw(mutated([scalars.decode()])).encode() + b"\n"
    body += numbers[:at] + patch + numbers[at + len(patch) :]
    checksum = hashlib.sha256(body).digest()[:16] if signed else raw[16:32]
    with capped():
        resumed = model.stream(state=base64.b64encode(raw[:16] + checksum + body).decode())
        assert len(resumed.update(faulty_log[30:33])) == 3
