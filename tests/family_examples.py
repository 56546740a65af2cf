"""Small data sets from each family."""

import numpy as np
from scipy.special import expit

import hpipe
from hpipe.model.model import parameters_of
from hpipe.model.parameters import names
from tests import oracle

KERNEL = hpipe.Matern(0.8, 0.25, 1.2)
TREE = hpipe.Separators(2.0, 40, subtree=150)
FAMILIES = [
    "binomial",
    "poisson",
    hpipe.Family("negative-binomial", shape=3.0),
    hpipe.Family("gamma", shape=2.5),
    hpipe.Family("tweedie", power=1.4, dispersion=1.2),
    hpipe.Family("student-t", df=4.0, scale=0.5),
]


def name_of(family):
    return getattr(family, "name", family)


def values_at(family, size, eta, rng):
    mean = size * np.exp(eta)
    match name_of(family):
        case "binomial":
            return rng.binomial(np.asarray(size, int), expit(eta))
        case "poisson":
            return rng.poisson(mean)
        case "negative-binomial":
            return rng.negative_binomial(family.shape, family.shape / (family.shape + mean))
        case "gamma":
            return rng.gamma(family.shape, mean / family.shape)
        case "tweedie":
            p, phi = family.power, family.dispersion
            number = rng.poisson(mean ** (2 - p) / (phi * (2 - p)))
            return rng.gamma(number * (2 - p) / (p - 1), phi * (p - 1) * mean ** (p - 1))
    return eta + family.scale * rng.standard_t(family.df, np.shape(eta))


def observed(model, rng, n, sized=True):
    """Sites, values, and trials or exposures."""
    sites = rng.random((n, 2))
    k = oracle.covariance(model.kernel, sites) + (model.nugget + 1e-9) * np.eye(n)
    eta = np.linalg.cholesky(k) @ rng.normal(size=n) + (
        0.3 if model.mean == "constant" else model.mean
    )
    size = rng.integers(1, 4, n) if sized and name_of(model.family) != "student-t" else np.ones(n)
    return sites, 1.0 * values_at(model.family, size, eta, rng), 1.0 * size


def prepared(model, sites, y, size, **options):
    tag = {"binomial": "trials", "student-t": None}.get(name_of(model.family), "exposure")
    return hpipe.prepare((sites, y), **({tag: size} if tag else {}), **options)


def differences(model, obs, **options):
    """The gradient of `loglik`, by central differences."""
    parameters = parameters_of(model, obs._store.manifest.header.geometry)
    found = {}
    for one in parameters:
        step = 1e-4 * (abs(one.value) or 1)
        low, high = (
            hpipe.loglik(parameters.with_values({one.path: one.value + k * step}), obs, **options)
            for k in (-1, 1)
        )
        found[names.name_of(one.path)] = (high - low) / (2 * step)
    return found
