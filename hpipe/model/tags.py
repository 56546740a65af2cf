"""What may be known of an observation besides its place, value, error and covariates."""

from __future__ import annotations

TRIALS, EXPOSURE = "trials", "exposure"
#: What each tag is where it was not given, and at a target.
DEFAULTS = {TRIALS: 1.0, EXPOSURE: 1.0}
