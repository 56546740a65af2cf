"""The sampler's model: the rows, the curves that multiply into terms, and the priors."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from hpipe.arrays import Floats, Ints
from hpipe.errors import DataError, ModelError, choices
from hpipe.hodlr.pieces import spatial_order
from hpipe.hodlr.posterior import tolerance_for
from hpipe.inference.bayes.gibbs.curve import THE_RANGE, Curve, Inputs
from hpipe.inference.bayes.priors import check_prior, priors_for
from hpipe.model.checks import positive
from hpipe.model.geometry import Geometry
from hpipe.model.mean import Design, independent_directions
from hpipe.model.model import Model, parameters_of
from hpipe.model.parameters.kinds import NUGGET, VARIANCE
from hpipe.model.parameters.names import name_of
from hpipe.model.parameters.tree import Step
from hpipe.pipeline.blocks import Reading, add_blocks, tiles_for
from hpipe.pipeline.predict.routing import report_gaps
from hpipe.pipeline.solvers.conditioning import solver_of
from hpipe.pipeline.solvers.problems import covariates_of, design_for
from hpipe.pipeline.units import Units
from hpipe.readers.sites import Sites
from hpipe.runtime.graph import Graph
from hpipe.store.manifest import ERROR, ID, Header
from hpipe.store.store import Store


@dataclass(frozen=True)
class Setting:
    """y = X β + Σ over terms of Π over its curves + noise."""

    mean: Design
    #: The regressors, and last the values less the mean's offset.
    table: Floats
    errors: Floats
    #: The usable targets' regressors, and their flat positions among all the targets.
    targets: Floats
    positions: Ints
    terms: list[list[Curve]]
    #: A number, or its prior.
    nugget: Any

    @property
    def curves(self) -> list[Curve]:
        return [curve for term in self.terms for curve in term]

    @property
    def names(self) -> list[str]:
        """The sampled covariance parameters."""
        own = [name_of(path, curve.place) for curve in self.curves for path in curve.paths]
        return own + ["nugget"] * (not isinstance(self.nugget, float))

    def __sizeof__(self) -> int:
        return 4 * len(self.curves) * (self.table.nbytes + self.targets.nbytes)


def setting_of(
    model: Model,
    store: Store,
    targets: Sites,
    gaps_allowed: bool,
    terms: Any,
    priors: Any,
    ranges: Any,
) -> Setting:
    """Read the observations and targets into memory, and lay out the curves."""
    manifest, header = store.manifest, store.manifest.header
    if manifest.n_replicates > 1 or model._variations:
        raise ModelError(
            "gibbs takes one replicate, and no log_sd or Varying. Select one, or use mcmc."
        )
    if model.nugget == 0 and not manifest.has_error:
        raise ModelError("gibbs needs noise. Give a positive nugget, or leave it out.")
    if not isinstance(priors := priors or {}, Mapping):
        raise ModelError(f"priors is {priors!r}. Give a distribution by name.")
    parts = [store.part(index).read() for index in range(len(manifest.splits))]
    points = np.vstack(
        [part.tree.points[part.point_of_row[part.first_own_row :]] for part in parts]
    )
    rows = np.vstack([part.rows[part.first_own_row :] for part in parts])
    order = np.lexsort([rows[:, -1], *points.T])
    points, rows = points[order], rows[order]
    if model.nugget == 0 and not rows[:, ERROR].all():
        raise ModelError(
            "gibbs needs noise, and some errors are zero. Give a positive nugget, or leave it out."
        )

    graph = Graph()
    reading = Reading(targets.geometry, tiles_for(targets, 1 << 20), header.covariates, None)
    blocks = graph.compute(add_blocks(graph, targets, reading), where="threads")
    report_gaps(sum((Counter(block.dropped) for block in blocks), Counter()), gaps_allowed)
    wanted = np.vstack([block.points for block in blocks])
    wanted_rows = np.vstack([block.rows for block in blocks])

    mean = design_for(model, header)
    regressors = mean.regressors(points, covariates_of(rows, header))
    if independent_directions(regressors.T @ regressors).shape[1] < mean.width:
        raise DataError(
            "The mean's regressors are aliased. Drop a covariate, or use a constant mean."
        )
    tol = solver_of(manifest).tolerance or 1.0
    layout = _Layout(model, header, np.vstack([points, wanted]), len(points), priors, tol)
    noise = scipy.stats.invgamma(0.5, scale=1e-6 * (Units(model, header).variance or 1.0))
    setting = Setting(
        mean=mean,
        table=np.column_stack([regressors, rows[:, -1] - mean.offset]),
        errors=rows[:, ERROR] ** 2,
        targets=mean.regressors(wanted, covariates_of(wanted_rows, header)),
        positions=wanted_rows[:, ID].astype(np.int64),
        terms=layout.terms(terms, ranges),
        nugget=check_prior("nugget", priors.get("nugget", noise), NUGGET)
        if model.nugget is None
        else model.nugget,
    )
    known = {*setting.names, *(name_of(path) for curve in setting.curves for path in curve.paths)}
    for name in set(priors) - known:
        raise ModelError(
            f"There is a prior for {name!r}, which is not sampled. {choices(name, setting.names)}"
        )
    return setting


@dataclass(frozen=True)
class _Layout:
    model: Model
    header: Header
    #: The rows' embedded points, and then the targets'.
    points: Floats
    n_rows: int
    priors: Mapping[str, Any]
    tol: float

    def terms(self, terms: Any, ranges: Any) -> list[list[Curve]]:
        axes = self.header.geometry.axes
        if terms is None:
            return [[self._curve((), self.header, slice(None), ranges, leads=True)]]
        if self.header.geometry.sphere:
            raise ModelError(
                'terms take the axes one at a time, which needs geometry="plane". Prepare with '
                "that."
            )
        given = terms if isinstance(terms, list | tuple) else []
        listed = [[term] if isinstance(term, str) else term for term in given]
        if not listed or not all(
            isinstance(term, list | tuple) and len(term) == len(set(map(str, term))) > 0
            for term in listed
        ):
            raise ModelError(
                f"terms is {terms!r}. Give a list of axes or tuples of them, such as [{axes[0]!r}, "
                f"{axes!r}]."
            )
        for axis in (axis for term in listed for axis in term if axis not in axes):
            raise ModelError(
                f"terms has {axis!r}, and the observations are on the {self.header.geometry}. "
                f"{choices(axis, axes)}"
            )
        return [
            [
                self._along(("term", k, axis), axes.index(axis), ranges, leads=axis == term[0])
                for axis in term
            ]
            for k, term in enumerate(listed)
        ]

    def _along(self, place: tuple[Step, ...], axis: int, ranges: Any, leads: bool) -> Curve:
        geometry = Geometry(False, (self.header.geometry.axes[axis],))
        box = tuple((corner[axis],) for corner in self.header.box)
        line = dataclasses.replace(self.header, geometry=geometry, box=box, scales=(1.0,))
        return self._curve(place, line, slice(axis, axis + 1), ranges, leads)

    def _curve(
        self, place: tuple[Step, ...], header: Header, axes: slice, ranges: Any, leads: bool
    ) -> Curve:
        """Only a term's first curve has a variance of its own, which pins down their scales."""
        model = dataclasses.replace(self.model, nugget=1.0)
        if not leads:
            parameters = parameters_of(model, header.geometry)
            first = next(one.path for one in parameters if one.kind == VARIANCE)
            model = parameters.with_values({first: 1.0})
        free = parameters_of(model, header.geometry).free
        scale = (Units(model, header).variance or 1.0) / 2 if leads else 0.5
        laws = {}
        for one in free:
            name = name_of(one.path)
            if one.kind == VARIANCE:
                laws[name] = scipy.stats.invgamma(1.0, scale=scale)
            for key in (name, name_of(one.path, place)):
                if key in self.priors:
                    laws[name] = self.priors[key]
        if ranges is not None and (
            THE_RANGE not in [one.path for one in free] or name_of(THE_RANGE) in laws
        ):
            raise ModelError(
                "A grid of ranges needs one kernel, with its one range left out and no other "
                "prior on it."
            )
        priors = priors_for(model, header, laws)

        points, which = _distinct(self.points[:, axes])
        order = spatial_order(points / header.scales)
        which = np.argsort(order)[which]
        inputs = Inputs(
            points[order], points[order] / header.scales, which[: self.n_rows], which[self.n_rows :]
        )
        return Curve(
            place, inputs, priors, _grid(ranges), min(self.tol, tolerance_for(len(points)))
        )


def _distinct(points: Floats) -> tuple[Floats, Ints]:
    """Return the distinct points, and which one each is. One column sorts far faster as such."""
    axis = 0 if points.shape[1] > 1 else None
    distinct, which = np.unique(points, axis=axis, return_inverse=True)
    return distinct.reshape(-1, points.shape[1]), which.ravel()


def _grid(ranges: Sequence[float] | None) -> tuple[float, ...]:
    if ranges is None:
        return ()
    if np.ndim(ranges) != 1 or not len(ranges):
        raise ModelError(
            f"The grid of ranges is {ranges!r}. Give some positive numbers, or leave it out."
        )
    return tuple(sorted({positive("A range of the grid", value) for value in ranges}))
