import numpy as np
import pytest

from faultbank.evaluation.smallest_faults import smallest_size


@pytest.mark.parametrize("allowed", [0, 2])
def test_the_search_finds_what_trying_every_size_would(allowed):
    sizes, rng = np.geomspace(10, 0.1, 31).tolist(), np.random.default_rng(0)
    for needed in np.exp(rng.normal(0, 2, (200, 1)) + rng.normal(0, 0.5, (200, 8))):
        enough = [size for size in sizes if (size < needed).sum() <= allowed]
        found = smallest_size(sizes, lambda size, n, needed=needed: size >= needed[n], 8, allowed)
        np.testing.assert_equal(found, min(enough, default=np.nan))
