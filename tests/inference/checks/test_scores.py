import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad
from scipy.stats import norm

import hpipe


def test_scores_follow_their_definitions():
    predicted = xr.Dataset(
        {"prediction": ("site", [0.0, 1.0, 5.0]), "sd": ("site", [1.0, 0.5, 1.0])}
    )
    found = hpipe.scores(predicted, [0.5, 3.0, np.nan])

    def crps(mean, sd, y):
        return (
            quad(lambda t: norm.cdf(t, mean, sd) ** 2, -20, y)[0]
            + quad(lambda t: norm.sf(t, mean, sd) ** 2, y, 20)[0]
        )

    z = norm.ppf(0.975)
    expected = {"n": 2, "rmse": np.sqrt(4.25 / 2), "mae": 1.25, "coverage": 0.5}
    expected |= {
        "crps": (crps(0, 1, 0.5) + crps(1, 0.5, 3)) / 2,
        "interval": (3 * z + 40 * (2 - z / 2)) / 2,
    }
    assert found == pytest.approx(expected)
