import numpy as np
import pytest
from statsmodels.nonparametric.kernel_regression import KernelReg

from benchmarks.contest import Contest
from faultbank.evaluation.peers import Aakr
from tests.support import INPUTS, biased, tank_log


def test_aakr_equals_the_kernel_regression_of_statsmodels():
    table, later = np.random.default_rng(0).uniform(size=(2, 60, 3)).astype(np.float32)
    peer = KernelReg(table[:, 0], table, "ccc", reg_type="lc", bw=[1.0, 0.3, 0.3])
    np.testing.assert_allclose(Aakr.fit(table, 1)(later)[:, 0], peer.fit(later)[0], atol=1e-5)


def test_each_peer_keeps_the_rate_and_names_and_sizes_a_bias(full_baselines):
    contest, log = Contest.fit([tank_log(3000, 0)], {"inputs": INPUTS}, {}), tank_log(3000, 1)
    for name in ("pca", "aakr", "nbm"):
        assert contest.diagnose(log, name)["alarm"].mean() <= 0.01
        said = contest.diagnose(biased(log, "flow", 1.0, 500), name)[1500:]
        assert (said["fault"] == "flow").mean() > 0.95
        assert said["size"].median() == pytest.approx(1.0, rel=0.3)
