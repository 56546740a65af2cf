"""The search's coordinates, for a kernel that declares a correlation matrix."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpipe
from hpipe.inference.fitting.space import space_of
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.terms import Kernel
from hpipe.model.parameters.kinds import CORRELATIONS
from hpipe.model.parameters.names import paths_by_name
from hpipe.model.parameters.tree import Field
from hpipe.store.manifest import Header

HEADER = Header(Geometry(False, ("x",)), ((0.0,), (50.0,)), (1.0,), ("h",), (0.0, 1.0), (4.0, 3.0))
PAIRS = [("b", "a"), ("c", "a"), ("c", "b")]


@dataclass(frozen=True)
class Correlated(Kernel):
    base: Kernel
    correlation: tuple = (None, None, None)

    @property
    def terms(self):
        return self.base.terms

    def _holds(self, geometry):
        entries = dict(zip(PAIRS, self.correlation, strict=True))
        return {"base": self.base, "correlation": Field(CORRELATIONS, entries)}

    def _with(self, held):
        return Correlated(held["base"], tuple(held["correlation"].values()))


def test_every_point_is_a_valid_model_with_the_right_jacobian(rng):
    model = hpipe.Model(Correlated(hpipe.Matern(nu=1.5)), log_sd="h")
    space = space_of(model, HEADER, may_profile=True)
    assert list(paths_by_name(space.searched)) == [
        "kernel.base.range",
        "correlation[b,a]",
        "correlation[c,a]",
        "correlation[c,b]",
        "nugget",
        "log_sd[h]",
    ]
    for point in np.clip(rng.normal(0, 1, (20, 6)), *space.bounds()):
        ba, ca, cb = space.model_at(point).kernel.correlation
        assert np.linalg.eigvalsh([[1, ba, ca], [ba, 1, cb], [ca, cb, 1]]).min() > 0
        assert_allclose(space.point_of(space.values_at(point)), point, rtol=1e-8)
        differences = [
            (space.values_at(point + step) - space.values_at(point - step)) / 2e-6
            for step in 1e-6 * np.eye(6)
        ]
        assert_allclose(space.jacobian(point), np.transpose(differences), rtol=1e-6, atol=1e-8)


def test_a_correlation_matrix_cannot_be_given_in_part():
    model = hpipe.Model(Correlated(hpipe.Matern(), (0.5, None, None)))
    with pytest.raises(hpipe.HpipeError, match="all of its entries, or none"):
        space_of(model, HEADER, may_profile=True)
