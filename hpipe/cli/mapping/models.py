"""A model that suits the look of the values."""

from __future__ import annotations

import contextlib
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.cli.models import model_to_fit
from hpipe.errors import HpipeError
from hpipe.model.model import Model, parameters_of
from hpipe.model.tags import EXPOSURE, TRIALS
from hpipe.pipeline.support import check_values
from hpipe.store.store import SAMPLE, Store

#: Fewer values than this say little of the smoothness.
_FEWEST_FOR_NU = 1000
_MANY_ZEROS, _SKEWED = 0.1, 1.0


def model_for_map(options: Namespace, store: Store) -> tuple[Model, str]:
    """Return the model of the options, with choices made for what they leave open, and why."""
    manifest = store.manifest
    geometry = manifest.header.geometry
    if options.model is not None:
        return model_to_fit(options, bool(geometry.kinds.variables)), ""

    def model_with(chosen: dict[str, Any], why: str) -> tuple[Model, str]:
        given = Namespace(**vars(options) | chosen)
        if given.family == "binomial" and given.nugget is None and not manifest.header.tags:
            given.nugget = 0.0  # single trials cannot tell a nugget from chance
        reasons = [_choose_kernel(given, store), why]
        model = model_to_fit(given, bool(geometry.kinds.variables))
        parameters_of(model, geometry)
        check_values(model, store)
        return model, " ".join(filter(None, reasons))

    for chosen, why in [] if options.family or options.transform else _responses(store):
        with contextlib.suppress(HpipeError):  # only a sample of the values suggested it
            return model_with(chosen, why)
    return model_with({}, "")


def _choose_kernel(given: Namespace, store: Store) -> str:
    manifest = store.manifest
    geometry = manifest.header.geometry
    if given.kernel:
        return f"{given.kernel}, as given."
    said = "a Matérn covariance, whose smoothness is fitted."
    count = manifest.n_sites * manifest.n_replicates / max(len(geometry.kinds.variables), 1)
    if given.nu is not None:
        said = f"a Matérn covariance with ν = {given.nu:g}, as given."
    elif count < _FEWEST_FOR_NU or given.family not in (None, "gaussian"):
        given.nu = 1.0
        said = "a Matérn covariance with ν = 1, as these values would say little of the smoothness."
    is_free = given.range is None and not geometry.kinds.footprints
    if is_free and not geometry.sphere and len(geometry.axes) - len(geometry.times) > 2:
        given.anisotropic = True
        said += " Each axis has its own range."
    return said


def _responses(store: Store) -> Iterator[tuple[dict[str, Any], str]]:
    """Yield the families and transforms that a sample of the values suggests, the best first."""
    header = store.manifest.header
    rows = store.part(SAMPLE).read().rows
    values = rows[:, header.first_value :]
    seen = values[~np.isnan(values)]
    zeros, otherwise = float((seen == 0).mean()), "To do without, give --family gaussian."
    if TRIALS in header.tags:
        yield {"family": "binomial"}, "The values are successes in trials, so it is binomial."
    if EXPOSURE in header.tags:
        for family in ("poisson", "gamma", "tweedie"):
            yield {"family": family}, f"The values have an exposure, so the family is {family}."
    if store.manifest.anomalies or len(seen) < 20 or seen.min() < 0:
        return
    if np.isin(seen, (0, 1)).all():
        yield {"family": "binomial"}, f"The values are all 0 or 1, so it is binomial. {otherwise}"
    elif zeros > _MANY_ZEROS:
        kind, family = ("amounts", "tweedie") if (seen % 1).any() else ("counts", "poisson")
        why = f"The values are {kind}, about {zeros:.0%} of them zero, so the family is {family}."
        yield {"family": family}, f"{why} {otherwise}"
    elif not zeros:
        groups = header.groups_of(rows) if header.geometry.kinds.variables else np.zeros(len(rows))
        each = [values[groups == one] for one in np.unique(groups)]
        if all(_skewness(one) > max(_SKEWED, 2 * abs(_skewness(np.log(one)))) for one in each):
            why = "The values are positive and skewed, so their logarithm is modelled."
            yield {"transform": "log"}, f"{why} {otherwise}"


def _skewness(values: Floats) -> float:
    spread = float(np.nanstd(values))
    return spread and float(np.nanmean(((values - np.nanmean(values)) / spread) ** 3))
