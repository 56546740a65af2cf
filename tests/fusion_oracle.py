"""Cokriging and averages over discs, by dense algebra and plain quadrature."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gamma

from tests import oracle


def multi_matern(variances, length, nus, shares, a, of_a, b, of_b):
    """Gneiting, Kleiber and Schlather's parsimonious model in the plane."""
    nus, k = np.array(nus), np.zeros((len(a), len(b)))
    for i, j in np.ndindex(len(nus), len(nus)):
        nu, pair = (nus[i] + nus[j]) / 2, np.ix_(of_a == i, of_b == j)
        most = np.sqrt(gamma(nus[i] + 1) / gamma(nus[i]) * gamma(nus[j] + 1) / gamma(nus[j]))
        rho = shares[i][j] * most * gamma(nu) / gamma(nu + 1)
        d = cdist(a[of_a == i], b[of_b == j]) / length * np.sqrt(nus.mean() / nu)
        k[pair] = rho * np.sqrt(variances[i] * variances[j]) * oracle.matern(d, nu)
    return k


def coregional(terms, a, of_a, b, of_b):
    """For pairs of a kernel of variance 1 and a matrix."""
    return sum(
        np.array(matrix)[np.ix_(of_a, of_b)] * oracle.covariance(kernel, a, b)
        for kernel, matrix in terms
    )


def nuggets(matrix, sites, variables):
    return np.array(matrix)[np.ix_(variables, variables)] * (cdist(sites, sites) == 0)


def indicators(groups, count):
    return 1.0 * (groups[:, None] == np.arange(count))


def on_discs(sites, diameters, rings=5, spokes=14):
    """Nodes in each disc, and the matrix that averages over them."""
    nodes, weights = np.polynomial.legendre.leggauss(rings)
    turns = 2 * np.pi * (np.arange(spokes) + np.arange(rings)[:, None] / rings) / spokes
    unit = (np.sqrt((1 + nodes) / 2)[:, None] * np.exp(1j * turns)).ravel()
    offsets = np.zeros((len(unit), sites.shape[1]))
    offsets[:, 0], offsets[:, 1] = unit.real, unit.imag
    points = sites[:, None] + np.asarray(diameters)[:, None, None] / 2 * offsets
    shares = np.repeat(weights / 2 / spokes, spokes)
    return points.reshape(-1, sites.shape[1]), np.kron(np.eye(len(sites)), shares)
