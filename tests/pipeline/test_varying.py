"""Models whose parameters vary, in every call, beside dense algebra."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hpipe
from hpipe import Matern, Model, Varying
from hpipe.model.documents import to_document
from hpipe.model.model import parameters_of
from hpipe.model.varying.chart import Chart
from hpipe.model.varying.lattice import Lattice, SmoothField
from hpipe.model.varying.variations import varied
from hpipe.pipeline.likelihood import evaluate
from hpipe.pipeline.solvers.objective import Objective
from tests import oracle, varying_oracle

N = 150
PLACES = {
    "plane": (("x", "y"), (1, 1), Chart(("x", "y"), False), 0.2),
    "sum": (("x", "y"), (1, 1), Chart(("x", "y"), False), 0.2),
    "time": (("x", "y", "time"), (1, 1, 1), Chart(("x", "y"), False), (0.2, 0.2, 0.5)),
    "globe": (("lon", "lat"), (360, 80), Chart(("lon", "lat"), True), 2000.0),
    "region": (("lon", "lat"), (60, 50), Chart(("lon", "lat"), True, (30.0, 25.0)), 1000.0),
}


class Case:
    """N observations and 20 targets, under a model with random fields."""

    def __init__(self, name, seed=0, covariates=True, strength=0.3, n=N, method="exact"):
        rng, (axes, sides, chart, length) = np.random.default_rng(seed), PLACES[name]
        sites = rng.random((n + 20, len(axes))) * sides
        places = chart.coordinates(oracle.on_sphere(sites) if chart.sphere else sites[:, :2])
        spacing = np.full(places.shape[1], np.ptp(places, axis=0).max() / 9)
        lattice = Lattice.around(places, spacing, chart)

        def vary(level):
            field = SmoothField(lattice, strength * rng.standard_normal(len(lattice.nodes)))
            follows = {"covariates": {"c": 0.3}, "centres": {"c": 0.5}} if covariates else {}
            return Varying(level=level, field=field, **follows)

        kernel = Matern(vary(1.3), vary(length), 0.8)
        if name == "sum":
            kernel = Matern(vary(0.5), (0.6, 0.3), 1.5, angle=20) + kernel
        self.model = Model(kernel, vary(0.1), 0.0)
        table = pd.DataFrame(sites, columns=axes).assign(c=rng.standard_normal(n + 20))
        self.sites, self.covariates, self.sphere = sites, {"c": table["c"].values}, chart.sphere
        self.values, self.targets = rng.standard_normal(n), table[n:]
        self.table = table[:n].assign(value=self.values)
        options = {"coords": axes, "covariates": ["c"] * covariates, "method": method}
        self.obs = hpipe.prepare(self.table, value="value", **options)

    def dense(self, model=None):
        document = to_document(model or self.model)
        return varying_oracle.covariance(document, self.sites, self.covariates, self.sphere)

    def loglik(self, model):
        """With the mean's one coefficient, if there is a covariate, at its best."""
        field, nugget = self.dense(model)
        matrix, c = (field + np.diag(nugget))[:N, :N], self.table["c"].values
        weights = np.linalg.solve(matrix, c)
        return varying_oracle.loglik(
            matrix, self.values - c * (weights @ self.values) / (weights @ c)
        )


def moved(model, variation, step):
    field = variation.varying.field
    field = SmoothField(field.lattice, field.coefficients + step)
    return varied(model, {variation.path: Varying(**vars(variation.varying) | {"field": field})})


@pytest.mark.parametrize("name", PLACES)
def test_the_likelihood_and_every_derivative(name, rng):
    case = Case(name)
    model, store = case.model, case.obs._store
    assert hpipe.loglik(model, case.obs) == pytest.approx(case.loglik(model), rel=1e-9)
    slopes = evaluate(model, store, Objective(fields=True), True)[1]
    parameters = parameters_of(model, store.manifest.header.geometry)
    for path, value in parameters.values.items():
        up, down = (parameters.with_values({path: value * (1 + h)}) for h in (1e-5, -1e-5))
        expected = (case.loglik(up) - case.loglik(down)) / (2e-5 * value)
        assert slopes[path] == pytest.approx(expected, rel=1e-5), path
    for one in model._variations:
        step = 1e-5 * rng.standard_normal(len(slopes[one.field_path]))
        change = case.loglik(moved(model, one, step)) - case.loglik(moved(model, one, -step))
        assert slopes[one.field_path] @ step == pytest.approx(change / 2, rel=1e-5)


@pytest.mark.parametrize("name", ["plane", "sum", "region"])
def test_predictions(name):
    case = Case(name, covariates=False)
    model, obs, targets = case.model, case.obs, case.targets.drop(columns="c")
    field, nugget = case.dense()
    matrix = (field + np.diag(nugget))[:N, :N]
    weights = np.linalg.solve(matrix, field[:N, N:])
    mean, posterior = case.values @ weights, field[N:, N:] - field[N:, :N] @ weights
    variance = np.diag(posterior) + nugget[N:]

    kriged = hpipe.krige(model, obs, targets, noise=True)
    assert_allclose([kriged["prediction"], kriged["sd"] ** 2], [mean, variance], atol=1e-8)
    assert_allclose(hpipe.local_parameters(model, obs, targets)["nugget"], nugget[N:])
    assert_allclose(hpipe.cross_validate(model, obs)["sd"] ** -2, np.diag(np.linalg.inv(matrix)))
    assert_allclose(hpipe.covariance(model, obs).to_dense(), matrix, atol=1e-8)
    average = hpipe.average(model, obs, targets)
    found = [average["prediction"].item(), average["sd"].item() ** 2]
    assert_allclose(found, [mean.mean(), posterior.mean()], atol=1e-5)
    predictor = hpipe.point_predictor(model, obs)
    assert_allclose(predictor.predict(targets), [mean, variance], atol=1e-8)
    assert_allclose(predictor.covariance(targets[:1], targets), posterior[0], atol=1e-8)
    draws = hpipe.simulate(model, targets, given=obs, draws=2000, seed=0, noise=True).values
    assert_allclose(draws.var(axis=0), variance, rtol=0.15)


def test_a_predictor_follows_covariates_and_is_saved(tmp_path):
    case = Case("sum")
    hpipe.point_predictor(case.model, case.obs).save(tmp_path / "predictor")
    found = hpipe.PointPredictor.load(tmp_path / "predictor").predict(case.targets)
    kriged = hpipe.krige(case.model, case.obs, case.targets, noise=True)
    assert_allclose(found, [kriged["prediction"], kriged["sd"] ** 2], atol=1e-8)


def test_a_tree_is_near_dense_algebra_and_has_its_own_gradient(rng):
    case = Case("sum", covariates=False, n=900, method=hpipe.Separators(3, 96))
    model, obs = case.model, case.obs
    field, nugget = case.dense()
    expected = np.linalg.slogdet((field + np.diag(nugget))[:900, :900])[1]
    assert hpipe.covariance(model, obs).logdet() == pytest.approx(expected, abs=1.0)
    slopes = evaluate(model, obs._store, Objective(fields=True), True)[1]
    for one in model._variations:
        step = 1e-5 * rng.standard_normal(len(slopes[one.field_path]))
        up, down = (hpipe.loglik(moved(model, one, s), obs) for s in (step, -step))
        assert slopes[one.field_path] @ step == pytest.approx((up - down) / 2, rel=1e-4)


@settings(max_examples=15)
@given(st.sampled_from(list(PLACES)), st.integers(0, 1000), st.floats(0, 2))
def test_the_covariance_is_positive_definite(name, seed, strength):
    case = Case(name, seed, strength=strength, n=40)
    noisy = hpipe.covariance(case.model, case.obs).to_dense()
    field, sd = noisy - np.diag(case.dense()[1][:40]), np.sqrt(np.diag(noisy))
    assert np.linalg.eigvalsh(field / np.outer(sd, sd)).min() > -1e-9


def test_far_from_the_data_a_parameter_is_its_level():
    case = Case("plane", covariates=False)
    local = hpipe.local_parameters(case.model, case.obs, np.array([[3, 0.5], [-1e9, 1e9]]))
    assert_allclose(local.to_dataarray().T, [[1.3, 0.2, 0.1]] * 2)


def test_log_sd_is_a_variance_that_follows_a_covariate():
    obs, variance = Case("plane").obs, Varying({"c": 0.6}, level=1.3, field=False)
    old = hpipe.loglik(Model(Matern(1.3, 0.2, 0.8), 0.1, log_sd={"c": 0.3}), obs, True)
    new = hpipe.loglik(Model(Matern(variance, 0.2, 0.8), 0.1), obs, True)
    assert new[0] == pytest.approx(old[0])
    assert 2 * new[1]["log_variance[c]"] == pytest.approx(old[1]["log_sd[c]"])


def test_files(tmp_path):
    path = tmp_path / "model.json"
    for model in (Model(Matern(Varying("c")), Varying()), Case("region").model):
        model.save(path)
        assert Model.load(path) == model
    document = json.loads(path.read_text())
    assert document["version"] == 2
    document["nugget"]["field"]["coefficients"].pop()
    path.write_text(json.dumps(document))
    with pytest.raises(hpipe.HpipeError, match="field of a Varying is damaged"):
        Model.load(path)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Matern(nu=Varying()), "nu of Matern cannot be Varying"),
        (lambda: hpipe.Gneiting(range=Varying()), "range of Gneiting cannot be Varying"),
        (lambda: Matern() * Matern(Varying()), "first factor"),
        (lambda: hpipe.FIC(Matern(Varying()), [[0, 0]]), "FIC cannot take a Varying"),
        (lambda: Matern(Varying(level=-1)), "positive"),
        (lambda: Varying(3), "covariates' names"),
        (lambda: Varying(field=2), "True to estimate"),
    ],
)
def test_what_cannot_vary(make, message):
    with pytest.raises(hpipe.HpipeError, match=message):
        make()


def test_what_does_not_suit_the_data():
    case, unfitted = Case("plane"), Model(Matern(Varying(level=1.0), 0.2, 1.0), 0.1)

    def prepared(method):
        return hpipe.prepare(case.table, value="value", covariates=["c"], method=method)

    for call, model, obs, message in [
        (hpipe.loglik, unfitted, case.obs, "does not say how variance varies"),
        (hpipe.mcmc, unfitted, case.obs, "does not say how variance varies"),
        (hpipe.fit, Model(Matern(), Varying("d")), case.obs, "log_nugget names 'd'"),
        (hpipe.fit, unfitted, prepared("hodlr"), "HODLR cannot take a Varying variance"),
        (hpipe.loglik, case.model, prepared("fast"), "range follows a covariate"),
        (hpipe.loglik, case.model, Case("globe").obs, "varies over the plane"),
        (hpipe.local_parameters, unfitted._levels, case.obs, "Nothing in this model"),
    ]:
        with pytest.raises(hpipe.HpipeError, match=message):
            call(model, obs)


@pytest.mark.parametrize("name", ["plane", "sum"])
def test_many_parts_and_replicates_with_their_own_gaps(name, rng):
    """Separators this wide are all but exact."""
    case = Case(name, covariates=False)
    values = rng.standard_normal((N, 3))
    values[np.arange(6), np.arange(6) % 3] = np.nan
    obs = hpipe.prepare((case.sites[:N], values), method=hpipe.Separators(9, 500, subtree=64))
    assert len(obs._store.manifest.splits) > 1
    (field, nugget), expected = case.dense(), 0.0
    kriged = hpipe.krige(case.model, obs, case.sites[N:]).prediction.values
    for column, found in zip(values.T, kriged, strict=True):
        seen = np.flatnonzero(np.isfinite(column))
        matrix = (field + np.diag(nugget))[np.ix_(seen, seen)]
        expected += varying_oracle.loglik(matrix, column[seen])
        assert_allclose(found, field[N:, seen] @ np.linalg.solve(matrix, column[seen]), atol=0.01)
    assert hpipe.loglik(case.model, obs) == pytest.approx(expected, abs=0.05)

    model, one = case.model, case.model._variations[1]
    slopes = evaluate(model, obs._store, Objective(fields=True), True)[1][one.field_path]
    step = 1e-5 * rng.standard_normal(len(slopes))
    up, down = (hpipe.loglik(moved(model, one, way), obs) for way in (step, -step))
    assert slopes @ step == pytest.approx((up - down) / 2, rel=1e-4)
    swept = hpipe.sweep(model, obs, over={"nugget": [0.1, 0.2]}).loglik.values
    assert swept[0] == pytest.approx(hpipe.loglik(model, obs)) != swept[1]
