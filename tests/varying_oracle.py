"""Varying models in dense algebra, from their files and the textbook. It shares no code."""

import numpy as np

from tests import oracle


def spline(t):
    t = np.abs(t)
    return np.where(t < 0.5, 0.75 - t**2, np.maximum(1.5 - t, 0) ** 2 / 2)


def stereographic(sites, centre):
    (lon, lat), (lon0, lat0) = np.radians(sites[:, :2]).T, np.radians(centre)
    k = (
        2
        * 6371
        / (1 + np.sin(lat0) * np.sin(lat) + np.cos(lat0) * np.cos(lat) * np.cos(lon - lon0))
    )
    north = np.cos(lat0) * np.sin(lat) - np.sin(lat0) * np.cos(lat) * np.cos(lon - lon0)
    return np.column_stack([k * np.cos(lat) * np.sin(lon - lon0), k * north])


def smooth(field, sites):
    d = len(field["corner"])
    if field["centre"]:
        sites = stereographic(sites, field["centre"])
    elif field["sphere"]:
        sites = oracle.on_sphere(sites)
    level, *cells = np.unravel_index(field["nodes"], (field["levels"], *[field["side"]] * d))
    places = (sites[:, :d] - field["corner"]) / field["spacing"]
    basis = [spline(places[:, [k]] / 2.0**level - cells[k] - 0.5) for k in range(d)]
    return np.prod(basis, axis=0) @ field["coefficients"]


def split(entry, sites, covariates):
    """Return a file's parameter as its level, and what multiplies that at each site."""
    logarithm = np.zeros(len(sites))
    if not isinstance(entry, dict):
        return entry, np.exp(logarithm)
    for name, slope in entry.get("covariates", {}).items():
        logarithm += slope * (covariates[name] - entry.get("centres", {}).get(name, 0))
    if entry["field"]:
        logarithm += smooth(entry["field"], sites)
    return entry["level"], np.exp(logarithm)


def covariance(document, sites, covariates=None, sphere=False):
    """Return the field's covariance by Paciorek and Schervish's formula, and each nugget."""
    points, total = oracle.on_sphere(sites) if sphere else sites, 0.0
    for term in document["kernel"]:
        variance, by_variance = split(term["variance"], sites, covariates)
        ranges, length = split(term["range"], sites, covariates)
        shape = type("Shape", (), {"range": ranges, "angle": term.get("angle")})
        stretch = 2 / np.add.outer(length**2, length**2)
        d = oracle.scaled_distance(shape, points, points) * np.sqrt(stretch)
        amplitude = (np.outer(length, length) * stretch) ** (points.shape[1] / 2)
        sd = np.sqrt(variance * by_variance)
        total = total + np.outer(sd, sd) * amplitude * oracle.matern(d, term["nu"])
    nugget, by_nugget = split(document["nugget"], sites, covariates)
    return total, nugget * by_nugget


def loglik(matrix, values):
    """With a known mean of zero."""
    square = values @ np.linalg.solve(matrix, values)
    return -(square + np.linalg.slogdet(2 * np.pi * matrix)[1]) / 2
