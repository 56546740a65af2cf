"""Entries for each variable or pair, in the forms that users have them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpipe
from hpipe import Coregional, Exponential, Model, MultiMatern
from hpipe.model.geometry import Geometry
from hpipe.model.kinds import Kinds
from hpipe.model.model import parameters_of
from hpipe.model.parameters.names import by_name

GEOMETRY = Geometry(False, ("x", "y"), kinds=Kinds(variables=("a", "b", "c"), shared=True))
SD, SHARES = np.array([1.0, 2.0, 4.0]), np.array([[1, -0.5, 0.25], [-0.5, 1, 0], [0.25, 0, 1]])
MATRIX = SHARES * np.outer(SD, SD)


def shuffled(values):
    """Label the entries, and put them in another order than the data's."""
    order = ["c", "a", "b"]
    if values.ndim == 1:
        return pd.Series(values, list("abc"))[order]
    return pd.DataFrame(values, list("abc"), list("abc")).loc[order, order]


def models(form):
    return [
        Model(Coregional(Exponential(), form(MATRIX)), form(MATRIX / 4)),
        Model(
            MultiMatern(form(SD**2), 0.3, form(SD / 2), form(SHARES)),
            form(SD),
            nugget_correlation=form(SHARES),
        ),
    ]


@pytest.mark.parametrize(
    "form",
    [
        shuffled,
        lambda values: xr.DataArray(shuffled(values)),
        lambda values: xr.DataArray(values),
        lambda values: (pd.Series if values.ndim == 1 else pd.DataFrame)(values),
    ],
)
def test_labels_say_whose_entries_they_are(form, tmp_path):
    for model, plain in zip(models(form), models(np.asarray), strict=True):
        found, expected = (by_name(parameters_of(one, GEOMETRY).values) for one in (model, plain))
        assert found == expected
        model.save(tmp_path / "model.json")
        assert Model.load(tmp_path / "model.json") == model


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({("a", "b"): 0.5, ("b", "a"): 0.2}, "two values for a and b"),
        (shuffled(SHARES).sort_index(), "same order"),
        (shuffled(MATRIX), "diagonal"),
    ],
)
def test_doubtful_correlations_are_refused(correlation, message):
    with pytest.raises(hpipe.HpipeError, match=message):
        MultiMatern(correlation=correlation)


@pytest.mark.parametrize("nugget", [{}, [], [0.1], {"a": 0.1}])
def test_one_variable_has_one_nugget(nugget):
    with pytest.raises(hpipe.HpipeError, match="one variable and one instrument"):
        parameters_of(Model(Exponential(), nugget), Geometry(False, ("x", "y")))
