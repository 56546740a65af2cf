import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import hpipe


@pytest.mark.parametrize(("n", "tolerance"), [(900, 1e-10), (6000, 0.04)])
def test_variogram_is_that_of_all_pairs(n, tolerance, rng):
    sites = rng.random((n, 2))
    y = 1e4 + np.sin(7 * sites[:, 0]) + rng.normal(0, 0.3, n)
    edges = np.array([0, 0.02, 0.05, 0.1, 0.3, 0.6])
    found = hpipe.variogram(
        hpipe.prepare((sites, y), method=hpipe.Separators(1, 16, subtree=n // 3)), bins=edges
    )
    distances = pdist(sites)
    pairs = np.histogram(distances, edges)[0]
    expected = np.histogram(distances, edges, weights=pdist(y[:, None]) ** 2)[0] / pairs / 2
    assert_allclose(found.semivariance, expected, rtol=tolerance)
    assert_allclose(found.pairs, pairs, rtol=2 * tolerance)
