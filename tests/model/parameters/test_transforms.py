import numpy as np
import pytest
from numpy.testing import assert_allclose

from hpipe.model.parameters.transforms import LINEAR, LOGARITHMIC, PARTIAL_CORRELATIONS

every_transform = pytest.mark.parametrize(
    "transform", [LINEAR, LOGARITHMIC, PARTIAL_CORRELATIONS], ids=repr
)


@every_transform
@pytest.mark.parametrize("entries", [1, 3, 10])
def test_a_point_comes_back_and_the_jacobian_matches_differences(transform, entries, rng):
    point = rng.standard_normal(entries)
    assert_allclose(transform.point_of(transform.values_at(point)), point, rtol=1e-9)
    differences = [
        (transform.values_at(point + step) - transform.values_at(point - step)) / 2e-6
        for step in 1e-6 * np.eye(entries)
    ]
    assert_allclose(transform.jacobian(point), np.transpose(differences), atol=1e-8)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_correlations_are_positive_definite_up_to_the_corners_of_their_bounds(size, rng):
    below = np.tril_indices(size, -1)
    ones = np.ones(len(below[0]))
    low, high = PARTIAL_CORRELATIONS.bounds(-ones, ones)
    for _ in range(100):
        matrix = np.eye(size)
        matrix[below] = PARTIAL_CORRELATIONS.values_at(np.clip(rng.normal(0, 9 * ones), low, high))
        assert np.linalg.eigvalsh(matrix, "L").min() > 0
