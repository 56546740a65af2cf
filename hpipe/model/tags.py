"""What may be known of an observation besides its place, value, error and covariates."""

from __future__ import annotations

TRIALS, EXPOSURE = "trials", "exposure"
#: These three are positions among the variables, instruments and footprints of `Kinds`.
VARIABLE, INSTRUMENT, FOOTPRINT = "variable", "instrument", "footprint"
#: 1 if another variable was observed at the same place, so that their nuggets may be correlated.
SHARED = "shared"
#: The tags that tell points at one place apart.
KIND_TAGS = (VARIABLE, FOOTPRINT, SHARED)
#: What each tag is where it was not given, and at a target.
DEFAULTS = {TRIALS: 1.0, EXPOSURE: 1.0, VARIABLE: 0.0, INSTRUMENT: 0.0, FOOTPRINT: 0.0, SHARED: 0.0}
