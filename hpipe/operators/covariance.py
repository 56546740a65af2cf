"""`covariance`: the observations' covariance matrix, as an operator."""

from __future__ import annotations

from hpipe.arrays import Floats
from hpipe.engine.primitives.factors import INVERSE, PLAIN, TRANSPOSED
from hpipe.errors import DataError
from hpipe.model.model import Model
from hpipe.operators.base import Operator, Root, rearranged
from hpipe.pipeline.observations import Observations, check_pair, store_of
from hpipe.pipeline.solvers.conditioning import solver_of
from hpipe.pipeline.solvers.problems import Pass
from hpipe.pipeline.solvers.walk import Walk
from hpipe.pipeline.support import require_gaussian
from hpipe.runtime.graph import Graph


class Covariance(Operator):
    """K = G Gᵀ, with `solve(b)`, `logdet()`, `sqrt()` and `to_dense()`."""

    def __init__(self, root: Root) -> None:
        super().__init__(root.shape[0])
        self._root = root

    def _apply(self, x: Floats, form: int) -> Floats:
        first, second = (INVERSE, INVERSE + TRANSPOSED) if form & INVERSE else (TRANSPOSED, PLAIN)
        return self._root._apply(self._root._apply(x, first), second)

    def _adjoint(self) -> Covariance:
        return self

    _transpose = _adjoint

    def logdet(self) -> float:
        return 2 * self._root.logdet()

    def sqrt(self) -> Root:
        """Return a square operator G with G Gᵀ = K, which has `.solve` and `.T`."""
        return self._root


def covariance(model: Model, obs: Observations, *, replicate: int | None = None) -> Covariance:
    """Return the covariance of one replicate as a SciPy LinearOperator, nugget and errors included.

    Its rows are the sites in use, in the source's own order. It is the matrix that `loglik`
    uses, and is held in memory: about 10 kB a site for the tree methods.

    replicate: whose sites are meant, if the replicates have different gaps.
    """
    store = store_of(obs)
    check_pair(model, store)
    require_gaussian(model, "covariance", "For that of the latent field, leave it out.")
    groups = [group for group in store.manifest.groups if replicate is None or replicate in group]
    if len(groups) != 1:
        raise DataError(
            "The replicates have different gaps, or that one has no values. Give the position of "
            "one with replicate."
        )
    one = Pass(model, groups[0][:1], solver_of(store.manifest))
    return Covariance(rearranged(*one.solver.square_root(Walk(Graph(), store, one))))
