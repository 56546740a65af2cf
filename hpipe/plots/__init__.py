"""Pictures. Each function returns a matplotlib Figure, and none touches pyplot's state."""

from hpipe.plots.checks import surface, variogram
from hpipe.plots.errors import calibration
from hpipe.plots.fields import field
from hpipe.plots.plans import tree
from hpipe.plots.posteriors import band, traces

__all__ = ["band", "calibration", "field", "surface", "traces", "tree", "variogram"]
