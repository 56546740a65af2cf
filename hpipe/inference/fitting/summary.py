"""The result of a fit: its estimates, and how they are shown."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hpipe import markup
from hpipe.arrays import Floats
from hpipe.model import printing
from hpipe.model.mean import Design, Solution
from hpipe.model.model import Model, parameters_of
from hpipe.model.parameters.names import name_of
from hpipe.pipeline.solvers.problems import design_for
from hpipe.store.manifest import Header, Manifest

_HEADS = ("parameter", "estimate", "stderr", "unit")


@dataclass(frozen=True, repr=False)
class Fit:
    """A fitted model. Printing it gives a summary."""

    model: Model
    #: The maximised log-likelihood, which is the restricted one if `reml`.
    loglik: float
    #: The estimated parameters by name, and then the mean's coefficients: `mean`, `mean[x]`, ...
    estimates: dict[str, float]
    #: From the observed information. NaN for a parameter on a bound, infinite for one that the
    #: data say nothing of; either comes with a warning.
    stderr: dict[str, float]
    correlation: pd.DataFrame = field(compare=False)
    #: Whether the measured curvature confirms a maximum, with less than 0.05 left to gain.
    converged: bool
    #: Passes over all the data, each with its gradient, those for the standard errors included.
    n_evaluations: int
    reml: bool
    aic: float
    bic: float
    warnings: tuple[str, ...] = ()
    #: The log-likelihood that separators are expected to lose against dense algebra, in all.
    loss: float | None = None
    #: The effective number of parameters in the field of each Varying. AIC and BIC count them.
    effective: dict[str, float] = field(default_factory=dict)
    #: The share of the sites that were fitted to. All the figures above are theirs.
    sample: float = 1.0
    #: The unit of each estimate that has a known one.
    units: dict[str, str] = field(default_factory=dict)

    def _captions(self) -> tuple[str, list[str]]:
        state = "converged" if self.converged else "NOT converged"
        kind = "REML" if self.reml else "Maximum likelihood"
        title = f"{kind} fit, {state} after {self.n_evaluations} passes"
        title += f" over {100 * self.sample:.3g}% of the sites" * (self.sample < 1)
        totals = f"log-likelihood {self.loglik:.3f}, AIC {self.aic:.1f}, BIC {self.bic:.1f}"
        notes = [totals]
        if self.effective:
            counts = ", ".join(f"{name} {count:,.0f}" for name, count in self.effective.items())
            notes.append(f"effective parameters in the fields: {counts}")
        if self.loss is not None:
            rough = round(float(f"{self.loss:.2g}"), 1)
            notes.append(f"the approximation loses about {rough:,g} of log-likelihood")
        return title, [*notes, *(f"warning: {text}" for text in self.warnings)]

    def _rows(self) -> list[tuple[str, ...]]:
        """Return the heads, and a row for each estimate."""
        rows = [
            (name, *printing.with_error(value, self.stderr[name]), self.units.get(name, ""))
            for name, value in self.estimates.items()
        ]
        return [row[: 3 + any(row[3] for row in rows)] for row in [_HEADS, *rows]]

    def __repr__(self) -> str:
        (title, notes), width = self._captions(), max(map(len, [_HEADS[0], *self.estimates]))
        rows = [
            "  ".join([f"{name:<{width}}  {value:>12}  {error:>10}", *unit]).rstrip()
            for name, value, error, *unit in self._rows()
        ]
        return "\n  ".join([title, *rows, *notes])

    def _repr_html_(self) -> str:
        (title, notes), (heads, *rows) = self._captions(), self._rows()
        return markup.table(title, rows, heads, notes)


def units_of(model: Model, manifest: Manifest) -> tuple[dict[str, str], dict[str, str]]:
    """Return the known units of a model's parameters, and of its means and biases, by name."""
    geometry, own = manifest.header.geometry, manifest.naming.units
    kinds, stated = geometry.kinds, dict[object, str]()
    if not model._choices or (model._law and model._law.name == "student-t"):
        stated = dict(zip(kinds.variables, kinds.units, strict=False)) or {None: own or ""}
    stated = {key: unit for key, unit in stated.items() if unit != "1"}
    found = {
        name_of(one.path): printing.unit_of(one, geometry, stated)
        for one in parameters_of(model, geometry)
    }
    means = {f"mean[{name}]": stated.get(name, "") for name in kinds.variables}
    for name in ["mean", *(f"bias[{name}]" for name in kinds.instruments)]:
        means[name] = stated.get(None, "")
    return {k: one for k, one in found.items() if one}, {k: one for k, one in means.items() if one}


def with_units(fit: Fit, manifest: Manifest) -> Fit:
    """Return a fit that prints with the data's units, as does its model."""
    (units, of_means), model = units_of(fit.model, manifest), copy.copy(fit.model)
    vars(model)["_units"] = units
    known = {name: one for name, one in (units | of_means).items() if name in fit.estimates}
    return replace(fit, model=model, units=known)


def mean_names(design: Design, header: Header) -> list[str]:
    geometry = header.geometry
    axes = ("X", "Y", "Z", *geometry.axes[2:]) if geometry.sphere else geometry.axes
    regressors = [*(axes if design.linear else ()), *header.covariates, *design.wave_names]
    names: list[str] = []
    for variable in geometry.kinds.variables or [""]:
        for regressor in [""] * design.intercept + regressors:
            labels = ",".join(filter(None, (variable, regressor)))
            name = f"mean[{labels}]" if labels else "mean"
            names.append(f"{name}'" if name in names else name)
    return names + [f"bias[{name}]" for name in geometry.kinds.instruments[1:]]


def mean_estimates(
    model: Model, header: Header, solution: Solution
) -> tuple[dict[str, float], Floats]:
    """Return the coefficients of the raw regressors by name, and their covariance."""
    design = design_for(model, header)
    values = design.raw(solution.coefficients)
    factor = design.to_raw @ solution.factor
    return dict(zip(mean_names(design, header), values.tolist(), strict=True)), factor @ factor.T


def correlations(names: list[str], covariance: Floats) -> pd.DataFrame:
    """Return the correlation matrix, with zeros for estimates that have no variance."""
    sd = np.sqrt(np.diag(covariance))
    sd = np.where(sd > 0, sd, np.inf)
    matrix = covariance / np.outer(sd, sd)
    np.fill_diagonal(matrix, 1.0)
    return pd.DataFrame(matrix, names, names)
