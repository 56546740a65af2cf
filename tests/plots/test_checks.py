import re

import numpy as np
import pandas as pd
import pytest

import hpipe


@pytest.mark.parametrize(
    ("space", "ranges"), [(["lon", "lat"], (400, 30)), (["x", "y"], (4, 4, 30))]
)
def test_a_variogram_says_how_many_days_its_curve_in_time_spans(space, ranges, rng):
    table = pd.DataFrame(rng.uniform(0, 10, (300, 2)), columns=space)
    table["time"] = pd.Timestamp("2020") + pd.to_timedelta(rng.integers(0, 40, 300), "D")
    table["v"] = rng.standard_normal(300)
    obs = hpipe.prepare(table, value="v", coords=[*space, "time"])
    model = hpipe.Model(hpipe.Exponential(2.0, ranges), 0.0, 0.0)
    _, *in_space, in_time = hpipe.plots.variogram(obs, model).axes[0].lines
    assert in_space and not any("from" in line.get_label() for line in in_space)
    days = float(re.fullmatch(r"model along time, from 0 to (.*) days", in_time.get_label())[1])
    assert in_time.get_ydata()[-1] == pytest.approx(2 * (1 - np.exp(-days / 30)), rel=5e-3)
