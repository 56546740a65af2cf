"""Laplace's approximation by dense algebra, with SciPy's densities and differences of them."""

import numpy as np
from scipy import optimize, special, stats


def tweedie(y, mean, power, dispersion):
    """The log density, as a plain sum over the number of gamma amounts."""
    number = mean ** (2 - power) / (dispersion * (2 - power))
    shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    j = np.arange(1, 150)[:, None]
    wet = stats.poisson.logpmf(j, number) + stats.gamma.logpdf(y + (y == 0), j * shape, scale=scale)
    return np.where(y == 0, -number, special.logsumexp(wet, axis=0))


def log_density(family, y, size, eta):
    name, mean = getattr(family, "name", family), size * np.exp(eta)
    if name == "binomial":
        return stats.binom.logpmf(y, size, special.expit(eta))
    if name == "poisson":
        return stats.poisson.logpmf(y, mean)
    if name == "negative-binomial":
        return stats.nbinom.logpmf(y, family.shape, family.shape / (family.shape + mean))
    if name == "gamma":
        return stats.gamma.logpdf(y, family.shape, scale=mean / family.shape)
    if name == "tweedie":
        return tweedie(y, mean, family.power, family.dispersion)
    return stats.t.logpdf(y, family.df, eta, family.scale)


def derivatives(family, y, size, eta, h=4e-3):
    """The slope, and the curvature. That of Student's t is bent as the manual says."""
    a, b, c, d, e = (log_density(family, y, size, eta + k * h) for k in (-2, -1, 0, 1, 2))
    slope = (a - e + 8 * (d - b)) / (12 * h)
    curvature = (a + e - 16 * (b + d) + 30 * c) / (12 * h * h)
    if getattr(family, "name", family) == "student-t":
        weight = (family.df + 1) / (family.df * family.scale**2 + (y - eta) ** 2)
        share = curvature / weight
        curvature = weight * np.where(share < 0.2, 0.04 / (0.4 - np.minimum(share, 0.2)), share)
    return slope, curvature


class Laplace:
    """For the latent covariance k, and the mean `offset` + x·β with a flat prior on β."""

    def __init__(self, family, y, size, k, offset, x=None, start=None):
        x = np.zeros((len(y), 0)) if x is None else x
        eta = start if start is not None else y if "student" in str(family) else 0 * y + offset
        for number in range(500):
            slope, curvature = derivatives(family, y, size, eta)
            self.total, self.z = k + np.diag(1 / curvature), eta + slope / curvature
            solved = np.linalg.solve(self.total, np.column_stack([x, self.z - offset]))
            information = x.T @ solved[:, :-1]
            beta = np.linalg.solve(information, x.T @ solved[:, -1])
            alpha = solved[:, -1] - solved[:, :-1] @ beta
            step = offset + x @ beta + k @ alpha - eta
            eta = eta + (np.clip(step, -1, 1) if number else step.clip(-3, 3))
            if np.abs(step).max() < 1e-10:
                break
        self.eta, self.noise = eta, 1 / curvature
        logdets = [np.linalg.slogdet(one)[1] for one in (self.total, information)]
        self.loglik = (
            log_density(family, y, size, eta).sum()
            - (alpha @ k @ alpha + sum(logdets) + np.log(curvature).sum()) / 2
            + x.shape[1] * np.log(2 * np.pi) / 2
        )


def best_over_mean(family, y, size, k, x):
    """The likelihood at the coefficients that maximise it."""
    joint = Laplace(family, y, size, k, 0.0, x)
    beta = np.linalg.lstsq(x, joint.eta)[0]

    def loss(beta):
        return -Laplace(family, y, size, k, x @ beta, start=joint.eta).loglik

    return -optimize.minimize(loss, beta, jac="3-point", options={"gtol": 1e-4}).fun
