"""Dense Gaussian-process algebra, written from the textbook. It shares no code with hpipe."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv


def on_sphere(sites):
    lon, lat = np.radians(sites[:, :2]).T
    xyz = 6371 * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )
    return np.hstack([xyz, sites[:, 2:]])


def matern(d, nu):
    x = np.sqrt(2 * nu) * np.where(d > 0, d, 1)
    return np.where(d > 0, 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x), 1)


def correlation(term, d, dimensions):
    kind = type(term).__name__
    if kind == "Matern":
        return matern(d, term.nu)
    if kind == "Wendland":
        j, rest = dimensions // 2 + term.q + 1, np.maximum(1 - d, 0)
        cubic = (j**3 + 9 * j**2 + 23 * j + 15) * d**3 + (6 * j**2 + 36 * j + 45) * d**2
        return [
            rest**j,
            rest ** (j + 1) * ((j + 1) * d + 1),
            rest ** (j + 2) * ((j**2 + 4 * j + 3) * d**2 + (3 * j + 6) * d + 3) / 3,
            rest ** (j + 3) * (cubic + (15 * j + 45) * d + 15) / 15,
        ][term.q]
    return {
        "Exponential": lambda: np.exp(-d),
        "SquaredExponential": lambda: np.exp(-(d**2) / 2),
        "PoweredExponential": lambda: np.exp(-(d**term.power)),
        "RationalQuadratic": lambda: (1 + d**2 / (2 * term.alpha)) ** -term.alpha,
        "Spherical": lambda: np.where(d < 1, 1 - 1.5 * d + 0.5 * d**3, 0),
    }[kind]()


def gslib_axes(azimuth, dip, roll):
    """The major, minor and third axis as rows, as in GSLIB's setrot."""
    angles = np.radians([90 - azimuth, -dip, roll])
    (ca, cb, ct), (sa, sb, st) = np.cos(angles), np.sin(angles)
    return np.array(
        [
            [cb * ca, cb * sa, -sb],
            [-ct * sa + st * sb * ca, ct * ca + st * sb * sa, st * cb],
            [st * sa + ct * sb * ca, -st * ca + ct * sb * sa, ct * cb],
        ]
    )


def scaled_distance(term, a, b):
    turn, ranges = np.eye(a.shape[1]), np.atleast_1d(term.range)
    if isinstance(term.angle, tuple):
        turn[:3, :3] = gslib_axes(*term.angle).T
    elif term.angle is not None:
        t = np.radians(term.angle)
        turn[:2, :2] = [[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]]
    if 1 < len(ranges) < a.shape[1]:  # space, then time
        ranges = np.r_[[ranges[0]] * (a.shape[1] - 1), ranges[1]]
    return cdist(a @ turn / ranges, b @ turn / ranges)


def factor_correlation(term, a, b, names):
    kind = type(term).__name__
    if term.axes is not None:
        columns = [i for axis in term.axes for i, name in enumerate(names) if name == axis.lower()]
        a, b = a[:, columns], b[:, columns]
    if kind == "Gneiting":  # time is the last column
        psi = 1 + (np.abs(a[:, -1:] - b[:, -1]) / term.time_range) ** term.time_power
        d = scaled_distance(term, a[:, :-1], b[:, :-1]) / psi ** (term.interaction / 2)
        return matern(d, term.nu) / psi
    if kind in ("Periodic", "QuasiPeriodic"):
        decay = 0 if kind == "Periodic" else ((a - b.T) / term.range) ** 2 / 2
        return np.exp(-decay - term.gamma * np.sin(np.pi * (a - b.T) / term.period) ** 2)
    return correlation(term, scaled_distance(term, a, b), a.shape[1])


def covariance(kernel, a, b=None, names=("x", "y", "time")):
    """The kernel between embedded points, whose columns belong to the axes of these names."""
    b, total = a if b is None else b, 0
    for term in kernel.terms:
        product = 1
        for factor in getattr(term, "factors", [term]):
            product = product * (factor.variance or 1) * factor_correlation(factor, a, b, names)
        total = total + product
    return total


def fic(kernel, inducing, points):
    """Snelson and Ghahramani's covariance, with hpipe's jitter on the inducing points."""
    inner = covariance(kernel, inducing) + 1e-8 * kernel.variance * np.eye(len(inducing))
    cross = covariance(kernel, inducing, points)
    return np.where(
        cdist(points, points) == 0, kernel.variance, cross.T @ np.linalg.solve(inner, cross)
    )


def regressors(mean, points, covariates=None):
    columns = {
        "constant": [np.ones((len(points), 1))],
        "linear": [np.ones((len(points), 1)), points],
    }
    extra = np.empty((len(points), 0)) if covariates is None else covariates
    return np.hstack([*columns.get(mean, []), extra])


class Dense:
    """Replicates y (n, r), NaN where missing, with covariance k and mean offset + x·β."""

    def __init__(self, k, y, x, offset=0.0):
        self.y, self.x, self.offset = y.reshape(len(y), -1) - offset, x, offset
        self.seen = [~np.isnan(column) for column in self.y.T]
        self.roots = [cho_factor(k[np.ix_(seen, seen)]) for seen in self.seen]
        self.information, cross = np.zeros((x.shape[1],) * 2), np.zeros(x.shape[1])
        for root, seen, column in zip(self.roots, self.seen, self.y.T, strict=True):
            solved = cho_solve(root, x[seen])
            self.information += x[seen].T @ solved
            cross += solved.T @ column[seen]
        self.beta = np.linalg.solve(self.information, cross)

    def loglik(self, reml=False):
        total = 0.0
        for root, seen, column in zip(self.roots, self.seen, self.y.T, strict=True):
            e = column[seen] - self.x[seen] @ self.beta
            total += (
                e @ cho_solve(root, e)
                + 2 * np.log(np.diag(root[0])).sum()
                + len(e) * np.log(2 * np.pi)
            )
        if reml:
            total += np.linalg.slogdet(self.information)[1] - len(self.beta) * np.log(2 * np.pi)
        return -total / 2

    def posterior(self, cross, prior, x, replicate=0):
        """The mean and covariance at targets, from k(sites, targets) and k(targets, targets)."""
        seen = self.seen[replicate]
        weights = cho_solve(self.roots[replicate], cross[seen])
        missed = x - weights.T @ self.x[seen]
        mean = self.offset + weights.T @ self.y[seen, replicate] + missed @ self.beta
        return mean, prior - cross[seen].T @ weights + missed @ np.linalg.solve(
            self.information, missed.T
        )


def dense(model, points, y, k=None, covariates=None, error=0.0):
    """The oracle for a model, or for another covariance k of the noise-free field."""
    k = covariance(model.kernel, points) if k is None else k
    k = k + np.diag(np.broadcast_to(model.nugget + np.square(error), len(k)))
    offset = 0.0 if isinstance(model.mean, str) else model.mean
    return Dense(k, y, regressors(model.mean, points, covariates), offset)


def draw(model, points, rng, replicates=None):
    k = covariance(model.kernel, points) + model.nugget * np.eye(len(points))
    shape = len(points) if replicates is None else (len(points), replicates)
    return np.linalg.cholesky(k) @ rng.standard_normal(shape)
