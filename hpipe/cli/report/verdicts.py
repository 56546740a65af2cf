"""A validation in plain words: how well it predicts, whether error bars hold, and what to try."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

import hpipe
from hpipe.inference.checks.scores import by_variable, sizes_in
from hpipe.model.model import Model
from hpipe.model.printing import figure
from hpipe.plots.errors import Errors, errors_of
from hpipe.store.manifest import Manifest

#: Coverage holds if it is within this much of 95%, or within so many standard errors.
_NEAR, _STANDARD_ERRORS = 0.02, 2.5
#: A true model puts this share of its errors beyond three sds.
_BEYOND_THREE = 0.0027


@dataclass(frozen=True)
class Check:
    """Held-out values beside their predictions."""

    validated: xr.Dataset
    #: How they were predicted, as the start of a sentence.
    how: str
    is_one_at_a_time: bool = False
    #: Whether the fit saw these values.
    was_fitted_to: bool = True


def check_of(validated: xr.Dataset, options: Mapping[str, Any]) -> Check:
    """Return the check that `cross_validate` made with these options."""
    what = f"“{options['only']}”" if options.get("only") else "the data"
    if options.get("blocks"):
        return Check(validated, f"With {what} held out in blocks {options['blocks']:g} across")
    if options.get("by"):
        return Check(validated, f"With {what} held out by {options['by']}")
    if options.get("future") is not None:
        return Check(validated, f"With {what} from {options['future']} on held out")
    return Check(validated, f"With {what} held out one value at a time", True)


@dataclass(frozen=True)
class Verdict:
    """On one variable."""

    name: str
    units: str
    scores: dict[str, float]
    errors: Errors

    @property
    def baseline(self) -> float:
        """The RMSE of one mean, or one rate, for all."""
        some = self.errors.some
        values = some["observed"].variable
        sizes = sizes_in(some, self.errors.response, {}) * values.notnull()
        return math.sqrt(float(((values - sizes * values.sum() / sizes.sum()) ** 2).mean()))

    @property
    def miss(self) -> int:
        """-1 if the intervals are too narrow, 1 if they are too wide, and else 0."""
        off, chance = self.scores["coverage"] - 0.95, math.sqrt(0.95 * 0.05 / self.scores["n"])
        return int(np.sign(off)) * (abs(off) > max(_NEAR, _STANDARD_ERRORS * chance))

    @property
    def is_uneven(self) -> bool:
        return bool(self.errors.regions and self.errors.regions.is_uneven)

    @property
    def outliers(self) -> float:
        """The share of errors beyond three sds, if that is plainly too many, and else 0."""
        count, total = int((np.abs(self.errors.z) > 3).sum()), len(self.errors.z)
        expected = _BEYOND_THREE * total
        return count / total * (count > max(4 * expected, expected + 4 * math.sqrt(expected) + 1))

    @property
    def is_skewed(self) -> bool:
        """Whether the values are positive, with a long tail above."""
        values = self.errors.some["observed"]
        cubes = ((values - values.mean()) ** 3).mean()
        return bool(values.min() > 0 and cubes > values.std() ** 3)

    def skill(self) -> str:
        rmse, baseline = (figure(one, 3) for one in (self.scores["rmse"], self.baseline))
        unit = f" {self.units}" * bool(self.units)
        said = (
            f"the typical error (RMSE) is {rmse}{unit}, against {baseline}{unit} for a plain mean"
        )
        said += f", and the AUC is {self.scores['auc']:.2f}" if "auc" in self.scores else ""
        return f"for {self.name} " * bool(self.name) + said

    def honesty(self) -> str:
        share, regions = self.scores["coverage"], self.errors.regions
        hold = "hold on average" if self.is_uneven or self.outliers else "hold"
        how = "a little too" if abs(share - 0.95) < 1.5 * _NEAR else "too"
        state = (hold, f"are {how} wide", f"are {how} narrow")[self.miss]
        said = (
            f"{f'For {self.name} they' if self.name else 'They'} {state}: the 95% intervals "
            f"cover {share:.1%} of {self.scores['n']:,} values."
        )
        if regions and self.is_uneven:
            low, high = regions.coverage.min(), regions.coverage.max()
            said += f" They are uneven, covering from {low:.0%} to {high:.0%} by region."
        if self.outliers:
            said += (
                f" Large errors are too common: {self.outliers:.1%} lie beyond three standard "
                f"deviations, where {_BEYOND_THREE:.1%} should."
            )
        return said


def verdicts_of(check: Check, manifest: Manifest) -> list[Verdict]:
    kinds, parts = manifest.header.geometry.kinds, by_variable(check.validated)
    units = {
        "": manifest.naming.units or "",
        **dict(zip(kinds.variables, kinds.units, strict=False)),
    }
    return [
        Verdict(
            name,
            "" if units.get(name) == "1" else units.get(name, ""),
            hpipe.scores(errors.some if errors.response else parts[name]),
            errors,
        )
        for name, errors in errors_of(check.validated).items()
    ]


def sentences(
    check: Check, verdicts: list[Verdict], model: Model, manifest: Manifest
) -> dict[str, str]:
    """Return what there is to say, by topic."""
    if len(verdicts) == 1:  # `how` names any that was singled out
        verdicts = [replace(verdicts[0], name="")]
    skill = f"{check.how}, {'; '.join(one.skill() for one in verdicts)}."
    if check.is_one_at_a_time:
        skill += " Errors will be larger in wide gaps, and the map's sd shows by how much."
    honesty = " ".join(one.honesty() for one in verdicts)
    if model._levels is not model and check.was_fitted_to:
        honesty += " The varying parameters were fitted to these values too, which flatters them."
    advice = [text for one in verdicts for text in _remedies(one, model, manifest)]
    found = {"Predictions": skill, "Error bars": honesty}
    return found | ({"What to try": " ".join(dict.fromkeys(advice))} if advice else {})


def _remedies(one: Verdict, model: Model, manifest: Manifest) -> list[str]:
    kinds, found = manifest.header.geometry.kinds, []
    is_plain = not model._choices and not manifest.has_error
    if is_plain and one.is_skewed and (one.miss or one.is_uneven or one.outliers):
        found.append("The values are positive and skewed: model their logarithm (--transform log).")
    if one.is_uneven and model._levels is model and not (kinds.variables or kinds.footprints):
        which = "--varying variance range" if kinds.instruments else "--varying"
        found.append(f"Let the parameters vary from place to place ({which}, or hpipe.Varying()).")
    elif one.is_uneven:
        found.append("Add a covariate that tells the rough regions from the smooth, or split them.")
    elif one.outliers and is_plain and not (one.is_skewed or kinds.variables):
        found.append("Look for faulty values, or allow for outliers (--family student-t).")
    if one.miss and len(model.kernel.terms) == 1:
        found.append(
            "Fit any parameter that was given, or add a second scale (--kernel matern+matern), "
            "and see which does better with hpipe compare."
        )
    elif one.miss:
        found.append("Try other kernels or a linear mean, and judge them with hpipe compare.")
    if one.scores["rmse"] > 0.95 * one.baseline:
        found.append(
            "The predictions are hardly better than the mean: the values are mostly noise, or the "
            "sites are too far apart for this field. A covariate may help."
        )
    return found
