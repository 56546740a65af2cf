"""The targets' covariates, in the units and the classes of the observations' own."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from hpipe.errors import DataError, HpipeWarning
from hpipe.model.covariates import Covariate
from hpipe.readers.conventions.classes import classes_in, indicators
from hpipe.readers.conventions.measures import as_numbers, in_measure
from hpipe.readers.coordinates import named
from hpipe.readers.sentinels import Extremes, extremes_in, masked

if TYPE_CHECKING:
    from hpipe.store.manifest import Header


def target_covariates(
    dataset: xr.Dataset,
    axes: Mapping[str, xr.Variable],
    terms: Sequence[Covariate],
    header: Header | None,
) -> tuple[dict[str, xr.Variable], list[str]]:
    """Return the columns of regressors, and the dataset's names for those that are quantities."""
    columns, quantities, codes = {}, [], header.codes if header else ()
    for term in terms:
        if term.name in axes and term.classes is None:
            columns[term.name] = axes[term.name]
            continue
        name = named(dataset, term.name, "the targets' covariate")
        variable = masked(dataset[name].variable, codes)
        if term.classes is not None:
            _check_sampled(term, classes_in(name, variable))
            columns |= indicators(term, variable)
            continue
        if not np.isnan(codes).any():
            refuse_codes(term.name, extremes_in(as_numbers(name, variable)), header)
        columns[term.name] = in_measure(name, variable, term.measure, codes)
        quantities.append(name)
    return columns, quantities


def refuse_codes(name: str, found: Extremes, header: Header | None) -> None:
    """Raise if a covariate has a usual code for no data, far from all that was observed of it."""
    if header is not None:
        column = header.covariates.index(name)
        centre, spread = header.centres[column], header.spreads[column]
        far = {code: n for code, n in found.codes.items() if abs(code - centre) > 6 * spread}
        found = Extremes(
            Counter(far), min(found.low, centre - spread), max(found.high, centre + spread)
        )
    found.check(name)


def _check_sampled(term: Covariate, found: tuple[str, ...]) -> None:
    assert term.classes is not None
    if not (new := [label for label in found if label not in term.classes]):
        return
    fault = (
        f"The targets' {term.name} has classes that were never sampled ({', '.join(new[:10])}), "
        f"whose means are unknown. The observations have {', '.join(term.classes[:20])}."
    )
    if len(new) == len(found) or not term.columns:
        raise DataError(f"{fault} Spell the classes alike, or merge some.")
    warnings.warn(f"{fault} The results are NaN there.", HpipeWarning, stacklevel=2)
