"""`point_predictor`: the checks, and the choice of a method."""

from __future__ import annotations

import math
import warnings

from hpipe.errors import DataError, HpipeError, HpipeWarning, ModelError, choices
from hpipe.model.checks import positive
from hpipe.model.model import Model
from hpipe.pipeline.memory import require
from hpipe.pipeline.observations import Observations, check_pair, store_of
from hpipe.pipeline.predict.kriging import warn_of_gaps
from hpipe.pipeline.support import require_gaussian, require_one_kind
from hpipe.queries.algebra.inverse import MOST_AROUND
from hpipe.queries.algebra.sparse import METHODS
from hpipe.queries.bounded import bounded_index, check_kernel
from hpipe.queries.inputs import Inputs
from hpipe.queries.predictor import PointPredictor
from hpipe.queries.stored import stored_leaves
from hpipe.store.store import Store
from hpipe.tree.methods import HODLR, Exact, name_of

_NAMES = ("auto", "tree", *METHODS)
#: What any method needs for each site, before its real need is known.
_LEAST_BYTES = 400.0


def point_predictor(
    model: Model, obs: Observations, *, tol: float | None = None, method: str = "auto"
) -> PointPredictor:
    """Build, in this process's memory, an object that answers single points in microseconds.

    tol: the most that a mean or a covariance may differ from dense algebra's, absolutely. Left
        out, it is 0.1% of the nugget. "tree" does not use it.
    method: "tree" gives what `krige` gives, for any model. "product-tree", "hybrid-dense",
        "hybrid-sparse" and "direct" keep to `tol`, and need a kernel of short range. "auto" is
        "hybrid-dense" if the inverse covariance is sparse and else "tree": see `.method`.
    """
    store = store_of(obs)
    check_pair(model, store)
    require_gaussian(model, "point_predictor", "Use krige.")
    require_one_kind(store, "point_predictor", "Use krige.")
    if method not in _NAMES:
        raise ModelError(f"Unknown method {method!r}. {choices(method, _NAMES)}")
    manifest = store.manifest
    limit = _usual_tol(model) if tol is None else positive("tol", tol)
    if len(manifest.groups[0]) != manifest.n_replicates:
        raise DataError(
            "The replicates have different gaps, and a predictor holds one set of sites. Prepare "
            "one replicate, with select."
        )
    require(_LEAST_BYTES * manifest.n_sites, "A predictor", "use krige, which works out of core")
    warn_of_gaps(model, store)
    if method in METHODS:
        return _bounded(model, store, method, limit, MOST_AROUND)

    exact = isinstance(manifest.method, Exact | HODLR)
    if method == "auto":
        # An exact tree keeps to any tol, and is the quicker unless the inverse is quite sparse.
        around = manifest.n_sites // 2 if exact else MOST_AROUND // (4 if tol is None else 1)
        try:
            return _bounded(model, store, "hybrid-dense", limit, min(max(around, 256), MOST_AROUND))
        except HpipeError as error:
            if tol is not None and not exact:
                warnings.warn(
                    f'The predictor uses method="tree", which equals krige and does not promise '
                    f"tol. {str(error).partition('. ')[0]}.",
                    HpipeWarning,
                    stacklevel=2,
                )
    inputs = Inputs(model, manifest.header, apart=False)
    promise = "dense algebra" if exact else f"as krige with {name_of(manifest.method)}"
    return PointPredictor(inputs, *stored_leaves(inputs, store), promise)


def _usual_tol(model: Model) -> float:
    """A thousandth of about the least variance that a new observation has, or of its root."""
    model = model._levels
    least = max(
        model.nugget or 0.0, 1e-3 * sum(term.variance or 0.0 for term in model.kernel.terms)
    )
    return 1e-3 * min(least, math.sqrt(least))


def _bounded(model: Model, store: Store, method: str, tol: float, around: int) -> PointPredictor:
    check_kernel(model)
    inputs = Inputs(model, store.manifest.header, apart=True)
    frame, index = bounded_index(inputs, store, METHODS.index(method), tol, around)
    return PointPredictor(inputs, frame, index, f"within {tol:.3g} of dense algebra")
