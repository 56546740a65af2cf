"""Stretched and turned fields, made without hpipe."""

import numpy as np

import hpipe

STRETCHED = hpipe.Model(hpipe.Matern(1.0, (0.5, 0.05), 1.5), 0.01, 0.0)


def turned(ranges, angle):
    """Return the metric whose first range lies at this angle from the first axis."""
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    return np.array([[cos, sin], [-sin, cos]]) / np.array(ranges)[:, None]


TURNED = turned((0.6, 0.03), 30.0)


def metric_of(obs):
    return obs._store.manifest.header.shape.metric


def rough_field(places, nu=1.5, seed=0):
    """Return a Matérn field of range 1 and nugget 0.01, as a sum of random waves."""
    rng, d = np.random.default_rng(seed), places.shape[1]
    rates = np.geomspace(0.1, 50, 500)
    powers = rates**d * (2 * nu + rates**2) ** -(nu + d / 2)
    waves = rng.standard_normal((d, len(rates)))
    phases = places @ (waves * rates / np.linalg.norm(waves, axis=0))
    phases += rng.uniform(0, 2 * np.pi, len(rates))
    field = np.cos(np.float32(phases)) @ np.sqrt(2 * powers / powers.sum())
    return field + 0.1 * rng.standard_normal(len(places))


def records(count, levels, jitter=0.0):
    """Return stations in a square of side 1,000, each at all these levels."""
    rng = np.random.default_rng(1)
    places = np.repeat(rng.uniform(0, 1000, (count, 2)), len(levels), axis=0)
    return np.column_stack([places, np.tile(levels, count) + rng.normal(0, jitter, len(places))])
