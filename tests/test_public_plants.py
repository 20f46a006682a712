"""The headline results on public records. `make accuracy` has the rest."""

import pytest

from benchmarks import accuracy, grids
from benchmarks.contest import Contest


def test_pca_reproduces_the_published_detection_rates(data):
    assert accuracy.russell_detection() == pytest.approx((0.514, 0.628), abs=0.01)


def test_real_sensor_faults_of_an_engine_are_named_and_sized(data):
    model = Contest.fit(
        [data.engine("NF")], data.ENGINE, {"kind": "gain", "size": (0.03, 0.25)}
    ).model
    for run, sensor in (("f_pic_110", "Intercooler_pressure"), ("f_waf_110", "air_mass_flow")):
        verdicts = model.diagnose(data.engine(run)).query("time > 150")
        assert (verdicts["fault"] == sensor).mean() >= 0.9
        assert 0.075 <= verdicts["size"].median() <= 0.125


def test_the_winding_plant(data, full_baselines):
    frame, roles = data.daisy("winding")
    contest = Contest.fit([frame[:1500]], roles, {"kind": "bias", "size": (0.5, 3)})
    sizes = {output: 1.5 * frame[output][:1500].std() for output in roles["outputs"]}
    figures = accuracy.injected(contest, "mlp", frame[1500:], sizes, gain=False)
    assert figures["alarms with no fault"] <= 0.03
    assert figures["right sensor"] >= 0.95
    assert figures["median size error"] <= 0.1


def test_a_rod_at_another_heating_power(data):
    model = grids.fit_rod(data.rod("Brass_21V_199mA"))
    right_place, false_alarms = grids.rod_figures(model, data.rod("Brass_30V_285mA"), "mlp")
    assert right_place >= 0.9
    assert false_alarms <= 0.03
