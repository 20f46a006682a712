"""An FMU of FMI 3, compiled here: each of two levels rises by `count` times the input."""

import os
import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest

from faultbank import InputError
from faultbank.plants.fmu import FmuPlant, FmuSettings
from faultbank.plants.plant import Scenario

SOURCE = """
#include <stdlib.h>
void *fmi3InstantiateCoSimulation() { double *v = calloc(9, 8); v[3] = 1; return v; }
void fmi3FreeInstance(void *v) { free(v); }
int fmi3GetFloat64(double *v, int *r, size_t n, double *x, size_t m) {
    while (m--) x[m] = v[*r + m];
    return 0;
}
int fmi3SetFloat64(double *v, int *r, size_t n, double *x, size_t m) { v[*r] = *x; return 0; }
int fmi3SetInt32(double *v, int *r, size_t n, int *x, size_t m) { v[*r] = *x; return 0; }
int fmi3DoStep(double *v, double t, double h) {
    v[1] += h * v[3] * v[0];
    v[2] -= h * v[0];
    return h > 1 ? 2 : 0;
}
"""
DESCRIPTION = """<fmiModelDescription fmiVersion="3.0" modelName="T" instantiationToken="1">
<CoSimulation modelIdentifier="T"/><ModelVariables>
<Float64 name="time" valueReference="5" causality="independent"/>
<Float64 name="u" valueReference="0" causality="input" start="0"/>
<Float64 name="level" valueReference="1" causality="output"><Dimension start="2"/></Float64>
<Int32 name="count" valueReference="3" causality="parameter" variability="fixed" start="1"/>
<Float64 name="area" valueReference="4" causality="calculatedParameter" variability="fixed"/>
</ModelVariables><ModelStructure><Output valueReference="1"/>
<InitialUnknown valueReference="1"/><InitialUnknown valueReference="4"/></ModelStructure>
</fmiModelDescription>"""


@pytest.fixture(scope="module")
def simulate(tmp_path_factory):
    if not shutil.which("cc"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("there is no C compiler")
    folder = tmp_path_factory.mktemp("fmu")
    header = (Path(fmpy.__file__).parent / "c-code" / "fmi3Functions.h").read_text()
    idle = set(re.findall(r"#define (fmi3\w+) +fmi3FullName", header)) - {
        *re.findall(r"\w+", SOURCE)
    }
    (folder / "t.c").write_text(SOURCE + "".join(f"int {name}() {{ return 0; }}" for name in idle))
    subprocess.run(["cc", "-shared", "-fPIC", "t.c", "-o", "T.so"], cwd=folder, check=True)
    with zipfile.ZipFile(folder / "T.fmu", "w") as fmu:
        fmu.writestr("modelDescription.xml", DESCRIPTION)
        fmu.write(folder / "T.so", f"binaries/{fmpy.platform_tuple}/T.so")

    def simulate(**changes):
        quiet = {"level[1]": 0.0, "level[2]": 0.0}
        given = {"step": 0.5, "inputs": {"u": (1, 2)}, "sensor_noise": quiet} | changes
        plant = FmuPlant(FmuSettings(kind="fmu", file=str(folder / "T.fmu"), **given), {})
        return plant.outputs, plant.simulate(Scenario(50, np.random.default_rng(0)))

    return simulate


def test_an_array_gives_several_outputs_and_an_integer_can_be_set(simulate):
    outputs, values = simulate(parameters={"count": 3})
    assert outputs == ("level[1]", "level[2]")
    np.testing.assert_allclose(np.diff(values[:, 1:], axis=0), values[:-1, :1] * [1.5, -0.5])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"step": 2.0}, r"discards its step of 2 at time 0.*plant\.substeps"),
        ({"parameters": {"area": 1}}, "works 'area' out itself"),
        ({"parameters": {"count": 3e9}}, "'count' is Int32"),
        ({"parameters": {"count": 1.5}}, "'count' is Int32"),
    ],
)
def test_what_the_fmu_cannot_do_is_refused(simulate, changes, words):
    with pytest.raises(InputError, match=words):
        simulate(**changes)
