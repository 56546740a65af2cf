"""Whether chains have mixed: rank-normalised split R-hat, and the bulk effective sample size."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable

import numpy as np
import xarray as xr
from scipy.special import ndtri
from scipy.stats import rankdata

from hpipe.arrays import Floats
from hpipe.errors import HpipeWarning

MOST_R_HAT, LEAST_ESS = 1.05, 50


def _halves_as_normals(chains: Floats) -> Floats:
    half = chains.shape[1] // 2
    split = np.vstack([chains[:, :half], chains[:, -half:]])
    return np.asarray(ndtri((rankdata(split).reshape(split.shape) - 0.375) / (split.size + 0.25)))


def _variances(z: Floats) -> tuple[float, float]:
    """Return the variance within chains, and the estimate of the posterior's."""
    within, n = float(z.var(axis=1, ddof=1).mean()), z.shape[1]
    return within, within * (n - 1) / n + float(z.mean(axis=1).var(ddof=1))


def r_hat(chains: Floats) -> float:
    """Return the larger of the ratios for location and for scale, from draws (chains, n)."""
    if chains.shape[1] < 4:
        return math.inf
    forms = (chains, np.abs(chains - np.median(chains)))
    pairs = [_variances(_halves_as_normals(form)) for form in forms]
    return max(
        math.sqrt(total / within) if within > 1e-20 else math.inf if total > 1e-20 else 1.0
        for within, total in pairs
    )


def effective_size(chains: Floats) -> float:
    """Sum the autocorrelations in pairs, for as long as those stay positive and falling."""
    if chains.shape[1] < 4 or not np.ptp(chains):
        return 1.0
    z = _halves_as_normals(chains)
    (within, total), n = _variances(z), z.shape[1]
    power = np.abs(np.fft.rfft(z - z.mean(axis=1, keepdims=True), 2 * n)) ** 2
    correlations = 1 - (within - np.fft.irfft(power)[:, :n].mean(axis=0) / n) / total
    correlations[0] = 1.0
    pairs = correlations[: n - n % 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(z.size / max(time, 1 / math.log10(z.size)))


def diagnose(
    posterior: xr.Dataset, names: Iterable[str], more: dict[str, Floats] | None = None
) -> None:
    """Give these variables, and those that `more` traces, the attributes `r_hat` and `ess`.

    Warns of any that have not mixed.
    """
    traces = {name: posterior[name].values[..., None] for name in names} | (more or {})
    doubts = []
    for name, draws in traces.items():
        columns = np.moveaxis(draws, 2, 0)
        ratio, size = max(map(r_hat, columns)), min(map(effective_size, columns))
        posterior[name].attrs |= {"r_hat": ratio, "ess": size}
        if ratio > MOST_R_HAT or size < LEAST_ESS:
            doubts.append(f"{name} (R-hat {ratio:.2f}, {size:.0f} effective draws)")
    if doubts:
        warnings.warn(
            f"The chains have not mixed for {', '.join(doubts)}. Ask for more draws and warm-up, "
            "or give tighter priors.",
            HpipeWarning,
            stacklevel=3,
        )
