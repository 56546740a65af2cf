import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpipe
from hpipe import Matern, Model
from hpipe.model.printing import with_error


def test_a_model_prints_few_digits_and_its_repr_keeps_them_all():
    model = Model(
        Matern(1 / 3, 1e5 / 3, 1.5), 1e-7 / 3, cycles=365.25, log_sd={"1.23456789": 2 / 3}
    )
    assert str(model) == (
        "Model(Matern(variance=0.3333, range=33333, nu=1.5), nugget=3.333e-08, mean='constant', "
        "log_sd={'1.23456789': 0.6667}, cycles=(365.25,))"
    )
    assert "3333333" not in model._repr_html_() and eval(repr(model)) == model


@pytest.mark.parametrize(
    ("value", "error", "texts"),
    [
        (288.123456, 0.0123, ("288.123", "0.012")),
        (0.0820001, 0.5, ("0.0820", "0.50")),
        (-1234567.8, 3456.7, ("-1234600", "3500")),
        (1.23456e-9, np.nan, ("1.235e-09", "nan")),
    ],
)
def test_an_estimate_has_the_digits_that_its_error_warrants(value, error, texts):
    assert with_error(value, error) == texts


@pytest.mark.filterwarnings("ignore::hpipe.HpipeWarning")
def test_a_fit_and_its_model_have_the_units_of_the_data(rng):
    coords = {"time": pd.date_range("2020", periods=3), "lat": [1.0, 2, 3], "lon": [1.0, 2, 3, 4]}
    cube = xr.DataArray(rng.normal(size=(3, 3, 4)), coords, attrs={"units": "m/s"})
    fit = hpipe.fit(Model(Matern(nu=0.5), 0.1), hpipe.prepare(cube, coords="lon,lat,time"))
    assert fit.units == {"variance": "(m/s)²", "range[0]": "km", "range[1]": "days", "mean": "m/s"}
    assert repr(fit).splitlines()[3].endswith("km") and "range[1] in days" in str(fit.model)
    assert eval(repr(fit.model)) == fit.model and hash(eval(repr(fit.model))) == hash(fit.model)
