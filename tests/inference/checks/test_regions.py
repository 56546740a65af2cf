import numpy as np
import pytest
import xarray as xr

from hpipe import plots
from hpipe.inference.checks.regions import regions_of


def validated(rng, n, contrast):
    x, y = rng.random((2, n))
    errors = rng.standard_normal(n) * np.where((x < 0.25) & (y < 0.5), contrast, 1.0)
    variables = {"observed": errors, "prediction": np.zeros(n), "sd": np.ones(n)}
    labelled = {name: ("site", values) for name, values in variables.items()}
    return xr.Dataset(labelled, {"x": ("site", x), "y": ("site", y)})


@pytest.mark.parametrize("n", [50, 400, 5000, 100_000])
def test_chance_is_not_called_uneven(rng, n):
    regions = regions_of(validated(rng, n, 1.0), ["x", "y"])
    assert regions.counts.sum() == n
    assert not regions.is_uneven
    assert "Varying" not in str(regions)


def test_a_region_of_narrow_intervals_is_found_named_and_drawn(rng):
    result = validated(rng, 5000, 2.0)
    regions = regions_of(result, ["x", "y"])
    assert (regions.boxes[regions.coverage.argmin()].mean(axis=0) < [0.25, 0.5]).all()
    assert "uneven beyond chance" in str(regions)
    assert "hpipe.Varying()" in plots.calibration(result).get_supxlabel()
