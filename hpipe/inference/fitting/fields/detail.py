"""The fine detail of fields, taken from the leave-one-out errors. Only Gaussian data have those.

Where the range is long, the likelihood would use thousands of coefficients to follow the values
themselves, as a mean does, and would then predict worse. The errors say only how rough the field is
at each place. The likelihood decides how fine a lattice they deserve and which fields carry them,
and afterwards corrects the levels that are wider than the range.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Flags, Floats, Ints
from hpipe.errors import DataError, NumericalError
from hpipe.inference.fitting.fields.cells import Cells
from hpipe.inference.fitting.fields.fielded import Fielded
from hpipe.inference.fitting.fields.residuals import residuals_of
from hpipe.inference.fitting.fields.roughness import Roughness, roughness_of
from hpipe.inference.fitting.search import Evaluator
from hpipe.inference.fitting.summits import Scout, Summit
from hpipe.model.geometry import Geometry
from hpipe.model.model import Model, parameters_of
from hpipe.model.parameters.tree import Path
from hpipe.model.varying.lattice import Lattice
from hpipe.model.varying.variations import Role, unfitted
from hpipe.pipeline.solvers.objective import Objective
from hpipe.store.store import Store

#: The lattice is halved until a spline has about so many values, and at most so many times in all
#: its dimensions together.
_VALUES, _MOST_HALVINGS = 5, 4
#: An effective parameter must raise the log-likelihood by this much. Noise alone raises it by 1.
_PRICE = 2.0
#: The likelihood corrects the levels that are so many coarser than the detail's finest.
_GAP = 2


@dataclass(frozen=True)
class Detail:
    """Fields to which the likelihood's own are added. Tables are (nodes, fields)."""

    lattice: Lattice
    roughness: Roughness
    #: Where each field carries the roughness, and how far it must move for a unit of it.
    carries: Flags
    rates: Floats
    #: The first level of the cells' own lattice that is left to the likelihood.
    first_free: int = 0
    #: The errors' dispersion before the finest level took up their outliers.
    dispersion: float = 1.0

    @staticmethod
    def none(lattice: Lattice, fields: int) -> Detail:
        carries = np.zeros((len(lattice.nodes), fields), dtype=bool)
        return Detail(
            lattice, Roughness(np.zeros(len(carries)), 0.0, 1.0), carries, np.ones(fields)
        )

    @property
    def coefficients(self) -> Floats:
        return np.asarray(np.outer(self.roughness.coefficients, self.rates) * self.carries)

    @property
    def effective(self) -> Floats:
        """The effective parameters, shared equally among the fields that have the finest level."""
        return np.asarray(
            self.roughness.effective * self.carries[0] / max(self.carries[0].sum(), 1)
        )

    def plus(self, coarse: Floats) -> Floats:
        """Return the coefficients, with those of the cells' own lattice added."""
        return self.coefficients + np.pad(coarse, ((len(self.carries) - len(coarse), 0), (0, 0)))


def detail_of(
    model: Model,
    flat: Summit,
    store: Store,
    cells: Cells,
    wide: list[int],
    whole: Scout,
    pilot: Evaluator,
) -> Detail | None:
    """Return the detail, if the data call for a finer lattice than the cells' own.

    `flat` is the fit without fields, and `wide` has each field's first level that is much wider
    than its range.
    """
    d, values = len(cells.lattice.corner), cells.counts.sum() / np.count_nonzero(cells.level == 0)
    finer = min(round(math.log2(values / _VALUES) / d), _MOST_HALVINGS // d)
    if finer < 1 or model._law:
        return None
    try:
        plain = flat.space.parameters.with_values(flat.values)
        residuals = residuals_of(plain, store, cells.lattice, finer)
        rates = rates_of(model, plain, flat.space.parameters.geometry, pilot)
    except (DataError, NumericalError):
        return None
    lattice = residuals.cells.lattice
    carries = _carriers(model, residuals.cells.level - finer, wide)

    def worth(detail: Detail) -> float:
        fielded = Fielded(whole.evaluator, model, lattice, detail.coefficients)
        at = dataclasses.replace(whole, evaluator=fielded).at(flat.space, flat.values)
        return at.height - _PRICE * detail.roughness.effective if at else -math.inf

    options = [
        Detail(lattice, roughness_of(residuals, level), carries, rates, _GAP + level - finer)
        for level in range(finer + 1)
    ]
    height, best = max(((worth(one), one) for one in options), key=lambda pair: pair[0])
    if best is options[-1] or height <= flat.height:
        return None
    coarser = options[best.first_free - options[0].first_free + 1]
    best = dataclasses.replace(best, dispersion=coarser.roughness.dispersion)
    for field in np.flatnonzero(carries[0]):
        fewer = dataclasses.replace(best, carries=best.carries & (np.arange(len(wide)) != field))
        if fewer.carries[0].any() and (new := worth(fewer)) > height + _PRICE:
            height, best = new, fewer
    return best


def _carriers(model: Model, level: Ints, wide: list[int]) -> Flags:
    """Return where each field takes up roughness. A kernel's variance and range take turns.

    A range changes the short lags, and leaves the field continuous. A variance multiplies the
    field's whole departure from its mean, so it takes only what is much wider than the range.
    """
    places = {one.path: place for place, one in enumerate(unfitted(model))}
    carries = np.ones((len(level), len(places)), dtype=bool)
    for path, place in places.items():
        if path.field == "variance" and (other := path._replace(field="range")) in places:
            carries[:, place] = level >= wide[place]
            carries[:, places[other]] = level < wide[place]
    return carries


def rates_of(model: Model, plain: Model, geometry: Geometry, pilot: Evaluator) -> Floats:
    """Return how far each field must move to multiply its part of the errors' variance by e.

    For a Matérn kernel's long range that is -1 / 2ν. `plain` has the levels, and no fields.
    """
    parameters = parameters_of(plain, geometry)
    values = parameters.values.items()

    def logdet(path: Path | None) -> float:
        own = {p: 0.95 * v for p, v in values if v and p._replace(entry=None) == path}
        return pilot(parameters.with_values(own), Objective(), False)[0].logdet

    def rate(path: Path) -> float:
        here = logdet(None)
        by_variance, by_range = logdet(path._replace(field="variance")) - here, logdet(path) - here
        return -min(abs(by_variance / (by_range or math.inf)), 1.0)

    return np.array([rate(one.path) if one.role is Role.RANGE else 1.0 for one in unfitted(model)])
