"""Equations beside logs, from the study to the verdict."""

import json
import subprocess
import sys
from dataclasses import replace

import control
import numpy as np
import pandas as pd
import pytest
import scipy.signal

import faultbank
from benchmarks import physics
from faultbank import InputError
from faultbank.core.errors import DataWarning
from faultbank.datasets.executors import Executor
from faultbank.datasets.generate import generate
from faultbank.datasets.identification import Identified
from faultbank.datasets.log_source import LogSource
from faultbank.datasets.plant_source import PlantSource
from faultbank.datasets.schedule import with_faults
from faultbank.evaluation.isolability import isolability_table
from faultbank.faults.catalogue import Episode
from faultbank.logs.cells import Cells
from faultbank.logs.log import Log
from faultbank.logs.options import LogSchema
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.shapes import tidied
from faultbank.residuals.bank import run_bank
from faultbank.studies.matrices import keys_of
from faultbank.studies.study_file import build_study
from tests.physical_plants import REACTOR, TANKS, parameter_fault
from tests.support import QUICK, QUICK_FLAGS, assert_same_verdicts

pytestmark = pytest.mark.xdist_group("equations")
TANK = {
    "parameters": {"outflow": 0.05, "gain": 0.04},
    "constants": {"area": 2.0, "leak": 0.0},
    "states": {"h": 1.0},
    "terms": {"drain": "(outflow + leak) * sqrt(max(h, 0))"},
    "derivatives": {"h": "(gain * pump - drain) / area"},
    "outputs": {"level": "h"},
}


def source_of(log, equations, faults=(), **logs):
    values = {"logs": logs, "equations": equations, "faults": list(faults)}
    return LogSource.read(build_study(values, "study"), [Cells.of(log)])


@pytest.fixture(scope="module")
def reactor():
    return physics.fit_simulated(REACTOR, 3000, settings={"dataset.runs": 300, "limits.repeats": 1})


def test_parameter_and_sensor_faults_are_named_and_sized_from_healthy_logs(reactor):
    assert physics.parameter_errors(REACTOR, reactor).max() <= 0.03
    table = physics.scored(reactor, physics.faulty_logs(REACTOR, reactor, 4), "mlp")
    assert list(table.index) == ["concentration", "fouled", "poisoned", "temperature"]
    assert table["right"].mean() >= 0.95
    assert table["error"].max() <= 0.1
    assert reactor.diagnose(REACTOR.log(3000, 1))["alarm"].mean() <= 0.02
    errors = reactor.table("identification")
    assert (errors["equations"] < errors["free_run"]).all()


def test_a_stream_with_gaps_equals_the_batch_and_loading_runs_no_sympy(reactor, tmp_path):
    log = REACTOR.log(400, 2, "cooling", -0.3, 100).drop(index=range(200, 210))
    log.loc[50:70, "jacket"] = log.loc[300:303, "temperature"] = np.nan
    reactor.save(tmp_path / "model")
    state, parts = None, []
    for start in range(0, len(log), 37):
        stream = faultbank.load(tmp_path / "model").stream(state=state)
        parts.append(stream.update(log[start : start + 37]))
        state = stream.state
    assert_same_verdicts(pd.concat(parts), reactor.diagnose(log))
    assert (parts[-1]["fault"] == "fouled").all()
    log.to_csv(tmp_path / "log.csv", index=False)
    script = "import faultbank as f, sys; f.load('model').diagnose(f.read_log('log.csv')); "
    script += "assert 'sympy' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert "exp(" not in json.dumps(
        json.loads((tmp_path / "model/model.json").read_text())["monitor"]
    )


def test_a_superposed_fault_is_the_real_one_with_the_logs_own_noise():
    healthy, faulty = (TANKS.log(1500, 0, "leak", size, 700) for size in (0.0, 0.01))
    source = source_of(healthy, TANKS.study(), TANKS.faults, inputs=["pump"])
    columns = list(source.subject.layout.signals)
    whole = source.subject.layout.extract(tidied(Cells.of(healthy), LogSchema()), Clock()).log
    superposed, labels = with_faults(whole, source.subject, [Episode(0, 0.01, 700, 1500)], None)
    effect = (faulty - healthy)[columns].to_numpy()
    assert np.abs(effect).max() > 0.3
    np.testing.assert_allclose(superposed.values[:, 0], faulty[columns], atol=0.005)
    assert labels.size[:, 0, 0].tolist() == [0] * 700 + [0.01] * 800


def test_faults_that_one_sensor_cannot_tell_apart_and_the_state_that_would():
    cascade = {
        "constants": {"gain": 0.2, "a": 0.2, "b": 0.2, "upper_leak": 0.0, "spare": 1.0},
        "states": {"upper": 1.0, "lower": 1.0, "warmth": 0.0},
        "derivatives": {
            "upper": "gain * pump - (a + upper_leak) * upper",
            "lower": "a * upper - b * lower",
            "warmth": "spare * pump - warmth",
        },
        "outputs": {"level": "lower"},
        "simulation": {"inputs": {"pump": (0, 2)}, "hold": 100},
    }
    faults = [parameter_fault(name, name, 0.05, 0.2) for name in ("gain", "b", "spare")]

    def table(equations):
        source = PlantSource(
            build_study({"equations": equations, "faults": [*faults, {}]}, "study")
        )
        log, _ = source.simulate([], np.random.default_rng(0), 2000)
        return isolability_table(source.subject, [log]).drop(columns="likeness").to_numpy().tolist()

    assert table(cascade) == [["spare", "healthy", "warmth"], ["gain", "b", "upper"]]
    outputs = {"level": "lower", "head": "upper", "heat": "warmth"}
    assert table(cascade | {"outputs": outputs}) == []


def intake_log(rows, seed, ambient):
    """A flow that follows pressure and speed, with a dip that the equations below lack."""
    rng = np.random.default_rng(seed)
    speed, throttle = np.repeat(rng.uniform(1, 2, (2, rows)), 5, axis=1)[:, :rows]
    pressure = 0.4 * throttle + 0.05 * rng.standard_normal(rows)
    flow = (2 - 0.4 * np.exp(-(((pressure - 0.6) / 0.1) ** 2))) * pressure * speed
    columns = {"speed": speed, "throttle": throttle, "pressure": pressure, "ambient": ambient}
    return pd.DataFrame(columns).assign(flow=flow + 0.01 * rng.standard_normal(rows))


def test_a_rough_static_relation_on_one_output_that_reads_other_signals(tmp_path):
    equations = {
        "parameters": {"filling": 1.5},
        "constants": {"hole": 0.0},
        "outputs": {"flow": "filling * pressure * speed - hole * sqrt(max(ambient - pressure, 0))"},
    }
    faults = [parameter_fault("leak", "hole", 0.05, 0.3)]
    roles = {"inputs": ["speed", "throttle"], "outputs": ["pressure", "flow"]}
    source = source_of(intake_log(2000, 0, 1.0), equations, faults, **roles)
    subject, source.runs = source.subject, 12
    bank = generate(source, tmp_path / "data", Executor()).stored(Identified, "banks").banks[-1]
    assert subject.layout.inputs == ("speed", "throttle", "ambient")

    def residuals(bank, frame):
        log = Log(
            np.arange(len(frame), dtype=float), frame[[*subject.layout.signals]].to_numpy()[:, None]
        )
        return run_bank(bank, subject.sampling, log)[50:, 0, :-1]

    # Another day's ambient reaches the equations, and not the identified models.
    later, own = intake_log(1000, 1, 1.5), len(bank.identified.channels)
    healthy = residuals(bank, later)
    np.testing.assert_array_equal(
        healthy[:, :own], residuals(bank, later.assign(ambient=1))[:, :own]
    )
    assert (
        healthy[:, own].std() < residuals(replace(bank, discrepancy=None), later)[:, own].std() / 2
    )
    leaking = later.assign(flow=later["flow"] - 0.2 * np.sqrt(1.5 - later["pressure"]))
    assert np.mean(residuals(bank, leaking) @ bank.reading_of("hole")) == pytest.approx(
        0.2, rel=0.05
    )

    # Whichever sensor gives way in a superposed leak, the relation is off by the leak.
    host, moves = source.stretches[0].log, []
    for seed in range(6):
        episode, rng = Episode(0, 0.2, 0, len(host)), np.random.default_rng(seed)
        change = (with_faults(host, subject, [episode], rng)[0].values - host.values)[:, 0].T
        speed, _, _, pressure, _ = host.values[:, 0].T
        drawn = subject.physics.box.values[0] * speed * change[3]
        vacuum = np.sqrt(np.maximum(1 - pressure - change[3], 0))
        np.testing.assert_allclose(change[4] - drawn, -0.2 * vacuum, atol=1e-9)
        moves.append(change[3].mean())
    assert np.ptp(moves) > 0.02


def servo_log(rows, seed):
    """A motor's angle and speed around an operating point, under a load that nobody logs."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, (rows, 2)), 10, axis=0)[:rows] * [1, 0.5]
    system = [[0, 1], [0, -2.0]], [[0, 0], [3, -1.0]], np.eye(2), np.zeros((2, 2))
    y = scipy.signal.lsim(system, u, np.arange(rows) / 10, interp=False)[1]
    y += [40, 7] + 0.02 * rng.standard_normal(y.shape)
    return pd.DataFrame(
        {"time": np.arange(rows) / 10, "volts": u[:, 0] + 5, "angle": y[:, 0], "speed": y[:, 1]}
    )


def test_matrices_with_an_integrator_and_a_disturbance(cli, tmp_path):
    servo_log(2000, 0).to_csv("servo.csv", index=False)
    (tmp_path / "servo.toml").write_text(
        '[equations]\nparameters = { drag = 1.5 }\ndisturbances = ["load"]\n'
        'A = [[0, 1], [0, "-drag"]]\nB = [[0], [3]]\nE = [[0], [-1]]\nC = [[1, 0], [0, 1]]\n'
    )
    flags = "--inputs=volts", "--equations=servo.toml", "--fault-sensors=speed", "--no-track"
    ended = cli("fit", "servo.csv", "--out", "model", *flags, *QUICK_FLAGS)
    assert ended.code == 0, ended.err
    assert "sensor noise of angle" in ended.out
    assert "The equations" in (tmp_path / "model/report.html").read_text()
    model, later = faultbank.load("model"), servo_log(1000, 1)
    assert model.table("parameters")["value"][0] == pytest.approx(2, rel=0.15)
    assert {"blind to load.angle", "blind to volts.speed"} <= set(model.table("signatures"))
    assert "equations.angle" not in model.table("signatures")  # it would drift without bound
    later.loc[500:, "speed"] += 0.8
    said = model.diagnose(later)["fault"]
    assert (said[:500] == "healthy").mean() >= 0.98
    assert (said[530:] == "speed").mean() >= 0.95


@pytest.mark.parametrize(
    "system",
    [
        control.ss([[-0.5]], [[1]], [[2]], [[0]]),
        control.tf([2], [1, 0.5]),
        control.tf([2], [1, 0.5]).sample(0.25),
        scipy.signal.lti([2], [1, 0.5]),
        scipy.signal.ZerosPolesGain([], [-0.5], 2).to_discrete(0.25),
    ],
    ids=["ss", "tf", "sampled", "lti", "zpk"],
)
def test_a_system_of_python_control_or_scipy(system):
    rng, time = np.random.default_rng(0), np.arange(600) / 4
    u = np.repeat(rng.uniform(-1, 1, 60), 10)
    y = scipy.signal.lsim(([2], [1, 0.5]), u, time, interp=False)[1] + rng.normal(30, 0.01, 600)
    log = pd.DataFrame({"time": time, "u": u, "y": y})
    box = source_of(log, keys_of(system), inputs=["u"]).subject.physics.box
    assert (box.values[0], box.kalman.sensor_variance[0] ** 0.5) == pytest.approx(
        (30, 0.01), rel=0.2
    )
    if system.dt:
        with pytest.raises(
            InputError, match=r"a sample every 0\.25, and the plant has one every 1"
        ):
            source_of(log.drop(columns="time"), keys_of(system), inputs=["u"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"terms": {"drain": "outflw * h"}}, r"terms\.drain: 'outflw' is no .*mean 'outflow'"),
        ({"derivatives": {"h": "gain * Pump - drain"}}, r"derivatives\.h: 'Pump'.*mean 'pump'"),
        ({"outputs": {"levle": "h"}}, "'levle' is not among the signals.*mean 'level'"),
        ({"next": {"h": "h"}}, "derivatives or next"),
        ({"constants": {"area": 2.0, "leek": 0.0}}, "'leak' is no parameter.*mean 'leek'"),
        ({"terms": {"drain": "outflow * h"}}, "changes 'leak', which no equation uses"),
        ({"state": {}}, "Did you mean 'states'"),
        ({"simulation": {"input": {}}}, "Did you mean 'inputs'"),
    ],
)
def test_a_mistake_names_the_equation_and_the_nearest_name(changes, message):
    log = TANKS.log(300, 0).rename(columns={"lower": "level"})
    faults = [parameter_fault("leaking", "leak", 0.005, 0.05)]
    with pytest.raises(InputError, match=message):
        source_of(log, TANK | changes, faults, inputs=["pump"])


def test_alone_the_equations_are_a_simulator_and_a_misspelling_is_no_input():
    study = {"equations": TANK, "faults": [parameter_fault("leaking", "leak", 0.005, 0.05)]}
    with pytest.warns(DataWarning, match="inputs are taken to be pump"):
        source = PlantSource(build_study(study, "study"))
    log, _ = source.simulate([Episode(0, 0.03, 0, 5000)], np.random.default_rng(0), 5000)
    pump, level = log.values[500:, 0].T
    assert 0.04 * pump.mean() == pytest.approx(0.08 * np.sqrt(level).mean(), rel=0.02)
    study["equations"] = TANK | {"terms": {"drain": "(outflw + leak) * h"}}
    with pytest.raises(InputError, match="Did you mean 'outflow'"):
        PlantSource(build_study(study, "study"))


def test_the_real_tanks_run_free_better_by_their_equations(data):
    [healthy], [later] = (data.fleet("cascaded_tanks", part) for part in ("healthy", "later"))
    model = faultbank.fit(healthy, inputs=["pump"], equations="cascaded-tanks", settings=QUICK)
    equations, identified = physics.free_run_errors(model, later)
    assert equations < identified
