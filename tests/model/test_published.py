"""Space-time kernels on real data, against published scores."""

import pytest

from workflows import german_pm10, irish_wind


def test_gneitings_kernel_forecasts_the_irish_winds_better_than_a_separable_one(data):
    errors = irish_wind.forecast_errors(data / "irish_wind")
    assert errors == pytest.approx({"separable": 0.490909, "gneiting": 0.489048}, abs=1e-5)


def test_german_pm10_leaving_out_stations(data):
    assert round(german_pm10.held_out_rmse(data / "de_pm10/pm10.csv.gz"), 2) <= 6.05
