"""What is said of each target: from the latent mean and sd to the layers of a result."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hpipe import limits
from hpipe.arrays import Floats
from hpipe.errors import DataError, NumericalError
from hpipe.model.checks import finite
from hpipe.model.families import choice
from hpipe.model.families.predictive import Predictive, predictive_of
from hpipe.model.model import Model
from hpipe.pipeline.predict.results import Labeller
from hpipe.readers.sites import Sites
from hpipe.store.store import Store

#: The attribute of `latent` that names the family or the transform, with its parameters.
RESPONSE = "hpipe_response"
#: Quadrature takes so many targets at a time.
_BATCH = 2048
_MOST_LEVELS = 1000


@dataclass(frozen=True)
class Summary:
    """The layers are prediction and sd, those of a latent field, quantiles, and exceedances."""

    model: Model
    #: Whether they are of a new observation, and not of its mean.
    noise: bool
    probabilities: tuple[float, ...] = ()
    #: One threshold as a number gives no dimension.
    thresholds: tuple[float, ...] | float = ()

    @property
    def has_nugget(self) -> bool:
        """Whether the latent sd includes the nugget, which is part of a family's field."""
        return self.noise or bool(self.model._law)

    @property
    def count(self) -> int:
        more = len(self.probabilities) + np.size(self.thresholds)
        return 2 + 2 * bool(self.model._choices) + more

    def layers(self, latent: Floats, sizes: Floats | float = 1.0) -> Floats:
        """Return (count, ...) for a mean and sd (2, ...). Observations are per unit of size."""
        if self.count == 2:
            return latent
        mean, sd = latent.reshape(2, -1)
        sizes = np.broadcast_to(sizes, latent.shape[1:]).ravel()
        found = np.empty((self.count, len(mean)))
        for first in range(0, len(mean), _BATCH):
            own = slice(first, first + _BATCH)
            law = predictive_of(self.model, mean[own], sd[own], sizes[own] if self.noise else None)
            found[:, own] = self._of(law, sizes[own] if self.noise and self.model._law else 1.0)
        if np.isnan(found[:, ~np.isnan(mean)]).any() or np.isinf(found[0]).any():
            raise NumericalError(
                "A prediction overflows on the data's scale. Check that the model's mean and "
                "variance are on the latent scale, and the covariates of the targets."
            )
        return found.reshape(self.count, *latent.shape[1:])

    def _of(self, law: Predictive, size: Floats | float) -> list[Floats]:
        found = [law.mean, law.sd]
        if self.model._choices:
            mean, variance = law.moments()
            found = [mean / size, np.sqrt(variance) / size, *found]
        found += map(law.quantile, self.probabilities)
        return [*found, *map(law.exceedance, np.ravel(self.thresholds))]

    def labeller(self, sites: Sites, store: Store) -> Labeller:
        names = ("quantiles", "probability") * bool(self.probabilities)
        names += ("exceedance", "threshold") * bool(np.size(self.thresholds))
        return Labeller(sites, self.model, store, names)

    def dataset(self, labeller: Labeller, array: Any, what: str) -> xr.Dataset:
        """Label an array (layers, replicates, *sites)."""
        result, first = labeller.prediction_and_sd(array, what, self.noise), 2
        of = "a new observation" if self.noise else "the noise-free field"

        def pure(layers: Any, lead: tuple[str, ...], name: str) -> xr.DataArray:
            variable = labeller.variable(layers, lead, {"long_name": name})
            variable.attrs.pop("units", None)
            return variable

        if self.model._choices:
            result["latent"] = pure(array[2], (), "latent Gaussian field")
            result["latent_sd"] = pure(array[3], (), "standard deviation of the latent field")
            result["latent"].attrs[RESPONSE], first = response_of(self.model), 4
        if count := len(self.probabilities):
            attrs = {"long_name": f"quantile of {of}"}
            found = labeller.variable(array[first : first + count], ("probability",), attrs)
            result["quantiles"] = found.assign_coords(probability=list(self.probabilities))
        if np.size(self.thresholds):
            name = f"probability that {of} exceeds"
            if isinstance(self.thresholds, float):
                result["exceedance"] = pure(array[first + count], (), f"{name} {self.thresholds:g}")
            else:
                found = pure(
                    array[first + count : self.count], ("threshold",), f"{name} the threshold"
                )
                result["exceedance"] = found.assign_coords(threshold=list(self.thresholds))
        return result


def response_of(model: Model) -> str:
    return json.dumps({name: choice.written(getattr(model, name)) for name in model._choices})


def asked_levels(
    quantiles: Any, exceeds: Any
) -> tuple[tuple[float, ...], tuple[float, ...] | float]:
    """Return a user's `quantiles` and `exceeds` as a Summary takes them."""

    def numbers(name: str, given: Any) -> tuple[float, ...]:
        listed = [] if given is None else np.ravel(np.array(given, dtype=object)).tolist()
        limits.at_most(len(listed), _MOST_LEVELS, f"values in {name}")
        found = tuple(finite(f"A value in {name}", one) for one in listed)
        if len(set(found)) < len(found) or np.ndim(np.array(given, dtype=object)) > 1:
            raise DataError(f"{name} is {given!r}. Give a number, or a list of distinct ones.")
        return found

    probabilities, thresholds = numbers("quantiles", quantiles), numbers("exceeds", exceeds)
    if not all(0 < one < 1 for one in probabilities):
        raise DataError(
            f"quantiles is {quantiles!r}. Give probabilities between 0 and 1, such as (0.05, 0.95)."
        )
    return probabilities, thresholds[0] if thresholds and not np.ndim(exceeds) else thresholds
