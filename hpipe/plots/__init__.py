"""Pictures. Each function returns a matplotlib Figure, and none touches pyplot's state."""

from hpipe.plots.checks import calibration, surface, variogram
from hpipe.plots.maps import field
from hpipe.plots.plans import tree
from hpipe.plots.posteriors import band, traces

__all__ = ["band", "calibration", "field", "surface", "traces", "tree", "variogram"]
