"""Several variables against dense algebra."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hpipe
from hpipe import Coregional, Exponential, Matern, Model, MultiMatern
from tests import fusion_oracle as fusion
from tests import oracle
from tests.family_examples import TREE, differences

NAMES, UNITS = ["a", "b", "c"], np.array([1e4, 1.0, 1e-3])
SHARES = [[1, -0.6, 0.3], [-0.6, 1, 0.2], [0.3, 0.2, 1]]
NUGGETS = np.array([[0.1, 0.03, -0.02], [0.03, 0.05, 0], [-0.02, 0, 0.2]]) * np.outer(UNITS, UNITS)
PARTS = (UNITS**2 * [1, 2, 0.5], 0.3, [0.5, 1.5, 1.1], SHARES)
MODEL = Model(MultiMatern(*PARTS), NUGGETS)


class Case:
    """Three variables in very different units, each with gaps of its own."""

    def __init__(self, rng, n=50):
        places, seen = rng.random((n, 2)), rng.random((3, n)) < 0.7
        self.of, rows = np.nonzero(seen)
        self.sites, self.rows = places[rows], rows
        self.k = self.between(self.sites, self.of) + fusion.nuggets(NUGGETS, self.sites, self.of)
        self.scale = UNITS[self.of]
        root = np.linalg.cholesky(self.k / np.outer(self.scale, self.scale))
        self.y = self.scale * (3 + root @ rng.normal(size=len(rows)))
        values = np.full((3, n), np.nan)
        values[seen] = self.y
        self.wide = pd.DataFrame(
            {"x": places[:, 0], "y": places[:, 1], **dict(zip(NAMES, values, strict=True))}
        )
        self.long = self.wide.melt(["x", "y"], var_name="name", value_name="v").dropna()

    def between(self, b, of_b):
        return fusion.multi_matern(*PARTS, self.sites, self.of, b, of_b)

    def dense(self, kept=slice(None)):
        """In units in which each variable is of order one."""
        k = (self.k / np.outer(self.scale, self.scale))[kept][:, kept]
        return oracle.Dense(
            k, (self.y / self.scale)[kept, None], fusion.indicators(self.of[kept], 3), 0.0
        )

    def posterior(self, targets):
        of, places = np.repeat([0, 1, 2], len(targets)), np.tile(targets, (3, 1))
        units = UNITS[of]
        cross = self.between(places, of) / np.outer(self.scale, units)
        prior = fusion.multi_matern(*PARTS, places, of, places, of) / np.outer(units, units)
        return self.dense().posterior(cross, prior, fusion.indicators(of, 3), 0)


@pytest.fixture(scope="module")
def case():
    return Case(np.random.default_rng(1))


@pytest.fixture(scope="module")
def obs(case):
    return hpipe.prepare(case.wide, value=NAMES)


def test_every_form_of_input_has_the_dense_likelihood(case, obs):
    expected = case.dense().loglik() - np.log(case.scale).sum()
    cube = case.wide.to_xarray().set_coords(["x", "y"])
    sources = {name: case.wide[["x", "y", name]] for name in NAMES}
    for one in (
        obs,
        hpipe.prepare(case.long, value="v", variable="name"),
        hpipe.prepare((case.wide[["x", "y"]].values, case.wide[NAMES].values), value=NAMES),
        hpipe.prepare(cube.to_dataarray("band", "v"), variable="band"),
        hpipe.prepare(sources, variable="source"),
    ):
        assert hpipe.loglik(MODEL, one) == pytest.approx(expected, abs=1e-8)


def test_the_gradient_has_every_parameter(obs):
    gradient = hpipe.loglik(MODEL, obs, gradient=True, reml=True)[1]
    assert {"variance[a]", "nu[c]", "correlation[a,b]", "nugget_correlation[b,c]"} < set(gradient)
    assert gradient == pytest.approx(differences(MODEL, obs, reml=True), rel=2e-5)


def test_maps_averages_and_draws_are_joint(case, obs, rng):
    targets = np.vstack([rng.random((4, 2)), case.sites[:2]])
    mean, spread = case.posterior(targets)
    found = hpipe.krige(MODEL, obs, targets).compute()
    assert found.prediction.dims == ("variable", "site") and list(found["variable"]) == NAMES
    assert_allclose((found.prediction / UNITS[:, None]).values.ravel(), mean, atol=1e-8)
    assert_allclose((found.sd / UNITS[:, None]).values.ravel() ** 2, np.diag(spread), atol=1e-8)
    sums, whole = np.kron(np.eye(3), np.full(6, 1 / 6)), hpipe.average(MODEL, obs, targets)
    assert_allclose(whole.prediction / UNITS, sums @ mean, atol=1e-5)
    assert_allclose(whole.sd / UNITS, np.diag(sums @ spread @ sums.T) ** 0.5, atol=1e-5)
    draws = hpipe.simulate(MODEL, targets, given=obs, draws=2500, seed=0, noise=True).values
    draws = (draws / UNITS[:, None]).reshape(2500, -1)
    noise = np.kron(NUGGETS / np.outer(UNITS, UNITS), np.eye(6))
    assert_allclose(draws.mean(axis=0), mean, atol=0.06)
    white = np.linalg.solve(np.linalg.cholesky(spread + noise), draws.T)
    assert_allclose(np.cov(white), np.eye(18), atol=0.1)


def test_one_variable_can_be_held_out(case, obs):
    def dense(hidden):
        kept = np.delete(np.arange(len(case.y)), hidden)
        k = case.k / np.outer(case.scale, case.scale)
        law = k[np.ix_(kept, hidden)], k[np.ix_(hidden, hidden)]
        mean, spread = case.dense(kept).posterior(*law, fusion.indicators(case.of[hidden], 3), 0)
        return mean, np.diag(spread) ** 0.5

    second = np.flatnonzero(case.of == 1)
    single = hpipe.cross_validate(MODEL, obs, only="b").compute()
    assert single.prediction.sel(variable=["a", "c"]).isnull().all()
    for row in second[:3]:
        found = single.sel(variable="b").isel(site=case.rows[row])
        assert_allclose([found.prediction, found.sd], np.ravel(dense([row])), atol=1e-8)
    folds = hpipe.cross_validate(MODEL, obs, only="b", by="station", folds=50).sel(variable="b")
    assert_allclose(folds.sd, single.sd.sel(variable="b"), atol=1e-8)
    whole = hpipe.cross_validate(MODEL, obs, by="variable").compute()
    assert (whole.sd.sel(variable="b") > single.sd.sel(variable="b")).sum() == len(second)
    assert hpipe.scores(whole)["n"] == len(case.y)


def test_a_sum_in_space_and_time_with_replicates_covariates_and_a_transform(rng):
    first = Matern(1, 0.3, 1.3, axes=("x", "y")) * Exponential(1, 0.5, axes="time")
    terms = [(first, [[1, 0.5], [0.5, 2]]), (Exponential(1, (1, 2, 3)), [[0.3, -0.1], [-0.1, 0.2]])]
    kernel = Coregional(*terms[0]) + Coregional(*terms[1])
    model = Model(kernel, {"v": 0.2, "u": 0.1}, transform="log")
    sites, height, logs = rng.random((30, 3)), rng.normal(size=30), rng.normal(size=(2, 30, 2))
    columns = dict(zip(["x", "y", "time", "h"], [*sites.T, height], strict=True))
    source = xr.Dataset(
        {name: (("site", "run"), np.exp(one)) for name, one in zip("uv", logs, strict=True)},
        {name: ("site", one) for name, one in columns.items()},
    )
    options = {"coords": ["x", "y", "time"], "replicates": "run", "covariates": "h"}
    obs = hpipe.prepare(source, value=["u", "v"], **options)
    of, both = np.repeat([0, 1], 30), np.tile(sites, (2, 1))
    k = fusion.coregional(terms, both, of, both, of) + np.diag(np.array([0.1, 0.2])[of])
    x = np.kron(np.eye(2), np.column_stack([np.ones(30), height]))
    expected = oracle.Dense(k, logs.reshape(60, 2), x, 0.0).loglik() - logs.sum()
    value, gradient = hpipe.loglik(model, obs, gradient=True)
    assert value == pytest.approx(expected, abs=1e-8)
    assert gradient == pytest.approx(differences(model, obs), rel=2e-5)
    assert hpipe.krige(model, obs).prediction.dims == ("variable", "site", "run")
    long = source.to_dataframe().reset_index().drop(columns="site").melt([*columns, "run"])
    same = hpipe.prepare(long, value="value", variable="variable", **options)
    assert hpipe.loglik(model, same) == pytest.approx(expected, abs=1e-8)


def test_a_tree_is_near_dense_algebra_and_has_its_own_gradient(rng):
    case = Case(rng, 260)
    obs = hpipe.prepare(case.wide, value=NAMES, method=TREE)
    value, gradient = hpipe.loglik(MODEL, obs, gradient=True)
    assert value == pytest.approx(case.dense().loglik() - np.log(case.scale).sum(), abs=3)
    assert gradient == pytest.approx(differences(MODEL, obs), rel=1e-3, abs=1e-12)


@pytest.mark.parametrize("sparse", [False, True])
def test_separators_screen_a_sparse_variable_and_one_with_a_hole(sparse, rng):
    parts = ([1.0, 1.0], 0.15, [1.0, 1.5], [[1, 0.8], [0.8, 1]])
    sites, of = rng.random((2000, 2)), np.arange(2000) % 2
    of = (np.arange(2000) < 40) * 1 if sparse else of * (np.hypot(*(sites - 0.5).T) > 0.25)
    k = fusion.multi_matern(*parts, sites, of, sites, of) + 0.01 * np.eye(2000)
    table = pd.DataFrame(sites, columns=["x", "y"]).assign(
        name=of, v=np.linalg.cholesky(k) @ rng.normal(size=2000)
    )
    model, targets = Model(MultiMatern(*parts), 0.01, 0.0), rng.random((300, 2))
    exact, tree = (
        hpipe.krige(model, hpipe.prepare(table, value="v", variable="name", method=method), targets)
        .sel(variable="1")
        .compute()
        for method in ("exact", hpipe.Separators(subtree=600))
    )
    assert (((tree.prediction - exact.prediction) / exact.sd) ** 2).mean() < 0.01
    assert_allclose(tree.sd, exact.sd, rtol=0.1)


@given(
    st.lists(st.floats(-4, 4), min_size=3, max_size=3),
    st.lists(st.floats(0.1, 8), min_size=3, max_size=3),
)
def test_the_covariance_is_valid_wherever_a_search_goes(point, nus):
    from hpipe.model.parameters.transforms import PARTIAL_CORRELATIONS

    shares = PARTIAL_CORRELATIONS.values_at(np.array(point)).tolist()
    sites = np.random.default_rng(0).random((25, 2))
    obs = hpipe.prepare((sites, np.tile(sites[:, :1], 3)), value=NAMES)
    k = hpipe.covariance(Model(MultiMatern(1.0, 0.3, nus, shares), 1e-9), obs).to_dense()
    assert np.linalg.eigvalsh(k).min() > 0


def test_a_model_file_holds_every_form(tmp_path, obs):
    in_time = MultiMatern(nu={"a": 1}, axes=("x", "y")) * Exponential(axes="time")
    named = Coregional(Matern(), variance={"b": 2}, correlation={("a", "b"): 0.3})
    for model in (MODEL, Model(in_time + named, [0.1, None], nugget_correlation=0.2)):
        model.save(tmp_path / "model.json")
        assert Model.load(tmp_path / "model.json") == model == eval(repr(model), dict(globals()))


def test_gstats_cokriging_of_the_allier(data):
    kernel = Coregional(hpipe.Spherical(range=480), [[0.00247, 0.00151], [0.00151, 0.00239]])
    model = Model(kernel, [[0.00166, -0.00124], [-0.00124, 0.00118]])
    obs = hpipe.prepare(data / "allier/allier.csv", value=["fc", "por"])
    found = hpipe.krige(model, obs, [450, 350], noise=True).squeeze()
    assert_allclose(found.prediction, [0.253090, 0.441258], atol=5e-7)
    assert_allclose(found.sd**2, [0.002332, 0.001729], atol=5e-7)


def test_the_weather_of_the_pacific_northwest(data):
    obs = hpipe.prepare(data / "pnw_weather/pnw_weather.csv", value=["pressure", "temperature"])
    with warnings.catch_warnings(action="ignore"):
        free, published = (hpipe.fit(Model(MultiMatern(), n, 0.0), obs) for n in (None, [None, 0]))
    assert published.loglik == pytest.approx(-1265.7325, abs=2e-3) and free.loglik > -1265.733


def test_cadmium_in_the_jura(data):
    train, test = (pd.read_csv(data / f"jura/{name}.csv") for name in ("prediction", "validation"))
    table = pd.concat([train, test.assign(Cd=np.nan)], ignore_index=True)
    obs = hpipe.prepare(table, value=["Cd", "Ni", "Zn"], coords=["Xloc", "Yloc"])
    with warnings.catch_warnings(action="ignore"):
        fit = hpipe.fit(Model(Coregional(Exponential())), obs)
    found = hpipe.krige(fit.model, obs, test[["Xloc", "Yloc"]]).sel(variable="Cd")
    assert hpipe.scores(found, test.Cd.values)["mae"] <= 0.50


def test_cross_variograms(rng):
    """With every variable at every site, it is half the mean product of the differences."""
    sites = rng.random((400, 2))
    of, both = np.repeat([0, 1], 400), np.tile(sites, (2, 1))
    parts = ([100.0, 1.0], 0.05, [0.5, 0.5], [[1, -0.8], [-0.8, 1]])
    k = fusion.multi_matern(*parts, both, of, both, of)
    values = (np.linalg.cholesky(k) @ rng.normal(size=800)).reshape(2, -1).T
    obs, edges = hpipe.prepare((sites, values), value=["a", "b"]), [0, 0.05, 0.1, 0.3]
    found, (i, j) = hpipe.variogram(obs, bins=edges).semivariance, np.triu_indices(400, 1)
    bins, steps = np.digitize(np.hypot(*(sites[i] - sites[j]).T), edges), values[i] - values[j]
    expected = np.array(
        [steps[bins == k].T @ steps[bins == k] / 2 / (bins == k).sum() for k in (1, 2, 3)]
    )
    assert_allclose(found.sel(first="a", second="a"), expected[:, 0, 0])
    assert_allclose(found.sel(first="b", second="a"), expected[:, 0, 1])
    lines = hpipe.plots.variogram(obs, Model(MultiMatern(*parts), 0.0)).axes[1].lines
    assert_allclose(lines[1].get_ydata(), -8 * (1 - np.exp(-lines[1].get_xdata() / 0.05)))
