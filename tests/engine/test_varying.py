"""An sd and a range for each point, against Paciorek and Schervish's formula."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpipe
from hpipe.engine.front import Data
from hpipe.engine.kernel.covariance import block_between
from hpipe.engine.kernel.translation import covariance_of, prior_variance, scaled
from hpipe.pipeline.solvers.problems import Pass, pose
from hpipe.pipeline.solvers.tree import TreeSolver
from tests import oracle

LOCAL, WIDE = hpipe.Matern(1.3, 0.2, 1.5), hpipe.Exponential(0.4, 0.5)
MODEL = hpipe.Model(WIDE + LOCAL, 0.1, 0.0)


def dense(points, local):
    sd, length = np.exp(local.T)
    stretch = 2 / np.add.outer(length**2, length**2)
    amplitude = np.outer(sd, sd) * (np.outer(length, length) * stretch) ** (points.shape[1] / 2)
    d = oracle.scaled_distance(LOCAL, points, points) * np.sqrt(stretch)
    return oracle.covariance(WIDE, points) + LOCAL.variance * amplitude * oracle.matern(d, LOCAL.nu)


def problem_of(obs, local):
    """Return a store's one part, with the second term varying."""
    posed = pose(obs._store.part(0), Pass(MODEL, (0,), TreeSolver()))
    geometry, origin = posed.header.geometry, posed.header.origin
    kernel = covariance_of(MODEL.kernel, geometry, origin, derivatives=True, varying=[1])
    points = scaled(kernel, posed.part.tree.points, origin, local)
    data = Data(points, posed.data.columns, posed.data.noise)
    return dataclasses.replace(posed, kernel=kernel, data=data).on_tree


def likelihood(problem):
    _, gram, logdet = problem.message(0)
    return -(gram.item() + logdet) / 2


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_blocks_and_each_points_derivatives(dimensions, rng):
    obs = hpipe.prepare((rng.random((270, dimensions)), rng.standard_normal(270)), method="exact")
    local = 0.7 * rng.standard_normal((270, 2))
    problem = problem_of(obs, local)
    points, at = problem.tree.points, problem.data.scaled
    k = dense(points, local)
    assert_allclose(block_between(problem.kernel, at.T, at.T), k, atol=1e-12)
    assert_allclose(prior_variance(problem.kernel, at), np.diag(k))
    assert np.linalg.eigvalsh(k).min() > 0

    inverse = np.linalg.inv(k + 0.1 * np.eye(270))
    alpha = inverse @ problem.data.columns
    found = problem.gradient(None, 1, directions=False)[0].local
    for place in [(0, 0), (0, 1), (100, 1), (269, 0), (269, 1)]:
        step = np.zeros_like(local)
        step[place] = 1e-5
        change = (dense(points, local + step) - dense(points, local - step)) / 2e-5
        assert found[place] == pytest.approx(np.vdot(alpha @ alpha.T - inverse, change) / 2, 1e-6)


def test_translates_do_not_share_factors_and_landmarks_have_derivatives(rng):
    grid = np.stack(np.mgrid[:32, :32], axis=-1).reshape(-1, 2) / 32
    grid = grid[np.hypot(*(grid - 0.5).T) > 0.1]
    obs = hpipe.prepare((grid, rng.standard_normal(len(grid))), method=hpipe.Separators(2, 24))
    points = obs._store.part(0).read().tree.points
    local, step = np.sin(5 * points), 1e-5 * rng.standard_normal(points.shape)
    problem = problem_of(obs, local)
    assert (problem._twins(True) == np.arange(len(problem.tree.nodes))).all()
    change = likelihood(problem_of(obs, local + step)) - likelihood(problem_of(obs, local - step))
    found = problem.gradient(None, 1, directions=False)[0].local
    assert np.vdot(found, step) == pytest.approx(change / 2, rel=1e-5)
