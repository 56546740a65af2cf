"""Models and methods that several tests go through."""

import hpipe

KERNELS = [
    hpipe.Matern(1.3, 0.2, 0.5),
    hpipe.Matern(1.3, 0.2, 0.8),
    hpipe.Matern(1.3, 0.15, 1.5),
    hpipe.Matern(1.3, 0.1, 3.3),
    hpipe.Exponential(0.7, 0.3),
    hpipe.SquaredExponential(2.0, 0.05),
    hpipe.PoweredExponential(1.1, 0.2, 1.4),
    hpipe.RationalQuadratic(0.9, 0.06, 0.7),
    hpipe.Spherical(1.2, 0.4),
    hpipe.Wendland(1.2, 0.4, 0),
    hpipe.Wendland(1.2, 0.3, 1),
    hpipe.Wendland(1.2, 0.3, 2),
    hpipe.Wendland(1.2, 0.2, 3),
]
TURNED_SUM = hpipe.Matern(1.0, (0.3, 0.1), 1.2, angle=25.0) + hpipe.Exponential(0.3, 0.05)

#: Small subtrees, so that a few hundred sites go through merges too.
SEPARATORS = hpipe.Separators(2, 24, subtree=150)
CHEN_STEIN = hpipe.ChenStein(16, subtree=150)
METHODS = ["exact", SEPARATORS, CHEN_STEIN]
MODEL = hpipe.Model(hpipe.Matern(1.3, 0.2, 0.8), 0.05)


def cloudy(rng, n, dimensions=2):
    """Sites in the unit box, but for a hole."""
    sites = rng.random((3 * n, dimensions))
    return sites[((sites - 0.45) ** 2).sum(axis=1) > 0.04][:n]
