"""What products, axes and space-time kernels accept, how they are written, and their metric."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hpipe
from hpipe import Exponential, Gneiting, Matern, Model, Periodic
from hpipe.cli.main import main
from hpipe.model.documents import from_document, to_document
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.evaluation import block_of, dominant_metric
from hpipe.model.model import parameters_of
from tests import oracle
from tests.named import parameters
from tests.promises.answers import FORMATS

CUBE, SOLID = Geometry(False, ("x", "y", "time"), ("time",)), Geometry(False, ("x", "y", "z"))
GLOBE = Geometry(True, ("lon", "lat", "time"), ("time",))
OCEAN = Geometry(True, ("lon", "lat", "depth", "time"), ("time",))
SPACE, TIME = Matern(2, 0.5, 1.5, axes=("x", "y")), Exponential(range=4, axes="time")
FROZEN = Model(
    Gneiting(1.2, 0.3, 1.5, 0.4, 1.4, 0.62, time="z")
    + Matern(0.5, (0.6, 0.3, 0.2), 1.5, angle=(30, -20, 50)) * Periodic(None, 0.3, 1.1, axes="z"),
    nugget=0.1,
    cycles=(365.25,),
)


@pytest.mark.parametrize("geometry", [Geometry(False, ("x", "time")), CUBE, GLOBE, OCEAN], ids=str)
@given(seed=st.integers(0, 2**32))
def test_every_point_of_the_search_is_positive_definite(geometry, seed):
    rng = np.random.default_rng(seed)
    for kernel in (Gneiting(), Matern(axes=geometry.axes[:-1]) * Periodic(axes="time")):
        tree = parameters_of(Model(kernel, 0.0), geometry)
        values = {}
        for one in tree.free:
            low, high = one.kind.search
            anywhere = np.clip(np.exp(rng.normal()), low, high)
            values[one.path] = high if high <= 2 and rng.random() < 0.7 else anywhere
        points = rng.uniform(0.3, 3) * rng.integers(0, 4, (60, geometry.dimensions))
        k = block_of(tree.with_values(values).kernel, geometry, points, points)
        assert np.linalg.eigvalsh(k).min() > -1e-11 * k[0, 0]


@pytest.mark.parametrize(
    ("make", "geometry", "message"),
    [
        (lambda: Matern(axes="tme"), CUBE, "'tme'.*Did you mean 'time'"),
        (lambda: Matern(axes=("lon", "time")), GLOBE, "lon and lat go together"),
        (lambda: Matern(axes=("x", "X")), CUBE, "twice"),
        (lambda: Matern(axes=[0, 1]), CUBE, "names of axes"),
        (lambda: hpipe.Spherical(axes=("lon", "lat", "depth")), OCEAN, "4 dimensions"),
        (Periodic, CUBE, "axes="),
        (lambda: Gneiting(interaction=0.7), GLOBE, "up to 2/3"),
        (lambda: Gneiting(interaction=1.1), CUBE, "from 0 to 1"),
        (lambda: Gneiting(time_power=2.1), CUBE, "at most 2"),
        (Gneiting, SOLID, "time="),
        (lambda: Gneiting(axes="time"), CUBE, "an axis of space"),
        (lambda: Matern(angle=(1, 2)), SOLID, "three"),
        (lambda: Matern(angle=(1, 2, 3)), CUBE, "three spatial axes"),
        (lambda: (SPACE + TIME) * Matern(), CUBE, "multiplies a sum"),
        (lambda: TIME * (SPACE + SPACE), CUBE, "multiplies a sum"),
        (lambda: SPACE * hpipe.Custom(np.minimum), CUBE, "Custom cannot be a factor"),
        (lambda: hpipe.FIC(SPACE * TIME, [[0, 0, 0]]), CUBE, "one kernel"),
    ],
)
def test_bad_kernels_are_refused_by_name(make, geometry, message):
    with pytest.raises(hpipe.HpipeError, match=message):
        parameters_of(Model(make()), geometry)


def test_which_parameters_are_estimated():
    def free(kernel, geometry):
        found = parameters(Model(kernel, 0.1), geometry)
        return [name for name, value in found.items() if value is None]

    product = Exponential(axes=("x", "y")) * Exponential(axes="time")
    assert free(product, CUBE) == ["kernel[0].variance", "kernel[0].range", "kernel[1].range"]
    ranges = ["range[0]", "range[1]", "range[2]"]
    assert free(Exponential(1, anisotropic=True), SOLID) == ranges
    assert free(Exponential(1, angle=(None, 0, None)), SOLID) == [*ranges, "angle[0]", "angle[2]"]
    assert (SPACE + SPACE) * TIME == SPACE * TIME + SPACE * TIME


def test_the_major_axis_has_gslibs_azimuth_and_dip():
    east_and_down = np.array([[np.cos(np.pi / 6), 0, -np.sin(np.pi / 6)]])
    kernel = Exponential(1, (5, 1, 1), angle=(90, -30, 0))
    assert_allclose(block_of(kernel, SOLID, np.zeros((1, 3)), east_and_down), np.exp(-1 / 5))


def test_the_dominant_metric():
    for kernel in (
        SPACE * TIME,
        Gneiting(1, 0.5, 0.5, 4, 1, 0.5),
        SPACE + Exponential(0.1, 4, axes="time"),
        Exponential(0.1, (1e-6, 9)) + SPACE * TIME,
    ):
        assert_allclose(dominant_metric(kernel, CUBE), np.diag([2, 2, 0.25]))
    assert dominant_metric(SPACE, CUBE) is None
    assert dominant_metric(hpipe.Custom(np.minimum, 1), CUBE) is None


def test_only_the_new_forms_take_version_2(tmp_path):
    assert hpipe.Model.load(FORMATS / "v2/model.json") == FROZEN
    old = [Model(Matern(1, (1, 2), angle=3) + hpipe.QuasiPeriodic())]
    new = [FROZEN, Model(TIME), Model(hpipe.FIC(SPACE, [[0, 0, 0]])), Model(Matern(), cycles=7)]
    for model in old + new:
        document = json.loads(json.dumps(to_document(model)))
        assert document["version"] == (1 if model in old else 2)
        assert from_document(document) == model
    written = from_document({"kernel": "matern(x, y) * exponential(time) + gneiting"})
    assert written.kernel == Matern(axes=("x", "y")) * Exponential(axes="time") + Gneiting()


def observed(model, rng):
    sites = np.column_stack([np.repeat(rng.random((6, 2)), 30, axis=0), 30 * rng.random(180)])
    table = pd.DataFrame(sites, columns=CUBE.axes).assign(value=oracle.draw(model, sites, rng))
    return table, {"coords": list(CUBE.axes), "value": "value"}


def test_a_product_and_its_period_are_fitted_from_the_command_line(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = Model(Exponential(1, 3, axes=("x", "y")) * Periodic(1, 4.3, 1, axes="time"), 0.05)
    table, options = observed(truth, rng)
    obs = hpipe.prepare(table, "store.zarr", **options)
    line = "fit store.zarr --kernel exponential(x,y)*periodic(time) --cycle 30 --out model.json"
    assert main(line.split()) == 0
    found = Model.load("model.json")
    assert found.cycles == (30,) and found.kernel.factors[1].period == pytest.approx(4.3, rel=0.01)
    assert hpipe.loglik(found, obs) > hpipe.loglik(truth, obs)
    with pytest.raises(hpipe.HpipeError, match="no product"):
        hpipe.point_predictor(found, obs, method="direct")


@pytest.mark.filterwarnings("ignore::hpipe.HpipeWarning")
@pytest.mark.slow
def test_gneitings_kernel_is_fitted_and_sampled(rng):
    truth = Model(Gneiting(1, 0.5, 0.5, 2, 1.5, 0.8), 0.05)
    table, options = observed(truth, rng)
    obs = hpipe.prepare(table, **options)
    fit = hpipe.fit(Model(Gneiting(nu=0.5)), obs)
    assert fit.converged and 0 < fit.loglik - hpipe.loglik(truth, obs) < 12
    free = Model(Gneiting(1, 0.5, 0.5, 2, 1.5), 0.05)
    drawn = hpipe.mcmc(free, obs, draws=20, warmup=20, chains=1, seed=0).interaction
    assert 0 <= drawn.min() < drawn.max() <= 1
