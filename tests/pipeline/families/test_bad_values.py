"""What a family or a transform cannot take ends in a message."""

import warnings

import numpy as np
import pandas as pd
import pytest

import hpipe
from hpipe import Family, HpipeError, Model
from tests.family_examples import FAMILIES, KERNEL


@pytest.fixture
def table(rng):
    return pd.DataFrame({"x": rng.random(60), "y": rng.random(60), "v": np.arange(60) % 2 * 1.0})


@pytest.mark.parametrize(
    ("options", "value", "said"),
    [
        ({"family": "poisson"}, -1, "-1 is negative"),
        ({"family": FAMILIES[2]}, 2.5, "2.5 is not a whole number"),
        ({"family": "binomial"}, 3, "more than the number of trials"),
        ({"family": FAMILIES[3]}, 0, "tweedie"),
        ({"family": FAMILIES[4]}, -0.1, "negative"),
        ({"transform": "log"}, 0, "no logarithm"),
        ({"transform": "sqrt"}, -2, "negative"),
    ],
)
def test_the_row_is_named(table, options, value, said):
    table["v"] = 1.0
    table.loc[[17, 40], "v"] = value
    obs, model = hpipe.prepare(table), Model(KERNEL, 0.1, **options)
    for call in (hpipe.loglik, hpipe.fit, hpipe.krige, hpipe.cross_validate):
        with pytest.raises(HpipeError, match=f"row 17 .*{said}"):
            call(model, obs)


@pytest.mark.parametrize(("tag", "bad"), [("exposure", 0), ("trials", 0), ("trials", 1.5)])
def test_sizes_are_checked(table, tag, bad):
    table["n"] = np.where(table.index == 23, bad, 2)
    with pytest.raises(HpipeError, match=f"{tag}.* index 23"):
        hpipe.prepare(table, value="v", **{tag: "n"})


@pytest.mark.parametrize(("family", "value"), [("poisson", 0), ("binomial", 0), ("binomial", 1)])
def test_values_at_one_end_have_no_mean(table, family, value):
    obs = hpipe.prepare(table.assign(v=value))
    with pytest.raises(HpipeError, match="Every value is"):
        hpipe.fit(Model(hpipe.Matern(), family=family), obs)
    assert -100 < hpipe.loglik(Model(KERNEL, 0.0, 0.0, family=family), obs) < 0


def test_perfect_separation_is_named(table):
    obs = hpipe.prepare(table.assign(h=table.v + table.x / 2), value="v", covariates="h")
    for call in (hpipe.fit, hpipe.krige):
        with pytest.raises(HpipeError, match="separates"):
            call(
                Model(KERNEL if call is hpipe.krige else hpipe.Matern(), 0.0, family="binomial"),
                obs,
            )


def test_what_cannot_take_a_family_says_so(table):
    obs, model = hpipe.prepare(table), Model(KERNEL, 0.1, family="binomial")
    for call in (hpipe.gibbs, hpipe.point_predictor, hpipe.covariance, hpipe.accuracy):
        with pytest.raises(HpipeError, match=f"{call.__name__} .*binomial"):
            call(model, obs)
    for options, said in (
        ({"method": "hodlr"}, "HODLR"),
        ({"error": 1}, "error"),
        ({"exposure": 2}, "ignore"),
    ):
        with pytest.raises(HpipeError, match=said):
            hpipe.loglik(model, hpipe.prepare(table, **options))
    with pytest.raises(HpipeError, match="Gaussian model would ignore"):
        hpipe.loglik(Model(KERNEL, 0.1), hpipe.prepare(table, trials=2))


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: Model(KERNEL, family="poison"), "poisson"),
        (lambda: Model(KERNEL, family="gamma", transform="log"), "one of them"),
        (lambda: Family("tweedie", power=1), "between 1 and 2"),
        (lambda: Family("gamma", scale=1), "shape"),
        (lambda: Family("gamma", shape=-1), "positive"),
    ],
)
def test_bad_models(make, said):
    with pytest.raises(HpipeError, match=said):
        make()


def test_a_model_file_holds_the_family(tmp_path):
    for options in [*({"family": one} for one in FAMILIES), {"transform": "box-cox"}]:
        (model := Model(KERNEL, **options)).save(tmp_path / "model.json")
        assert (
            Model.load(tmp_path / "model.json")
            == model
            == eval(
                repr(model), {name: getattr(hpipe, name) for name in ("Model", "Matern", "Family")}
            )
        )


def test_a_gaussian_fit_suggests_the_family_once(table):
    model = Model(hpipe.Exponential(range=0.2), 0.1)
    for factor, family in ((1, "binomial"), (table.x, "tweedie"), (table.index, "poisson")):
        obs = hpipe.prepare(table.assign(v=table.v * factor))
        with warnings.catch_warnings(action="ignore"):
            first, second = (" ".join(hpipe.fit(model, obs).warnings) for _ in range(2))
        assert family in first and family not in second


@pytest.mark.parametrize(
    ("transform", "mean"), [("log", 800.0), (hpipe.Transform("box-cox", power=-0.5), 3.0)]
)
def test_a_prediction_beyond_the_data_s_scale_is_refused(transform, mean, rng):
    obs = hpipe.prepare((rng.random((30, 2)), 1 + rng.random(30)))
    model = hpipe.Model(hpipe.Exponential(0.1, 0.1), 0.01, mean, transform=transform)
    with pytest.raises(hpipe.HpipeError, match="overflows on the data's scale"):
        hpipe.krige(model, obs, np.array([[9.0, 9.0]])).compute()
