import pandas as pd
import pytest

import hpipe


def table_of(labels, rng):
    return pd.DataFrame(rng.random((30, 3)), columns=["x", "y", "v"]).assign(kind=labels * 10)


@pytest.mark.parametrize(
    "option", [{"covariates": ["kind"]}, {"instrument": "kind"}, {"variable": "kind"}]
)
@pytest.mark.parametrize(
    "twin", ["Dry Sand", "dry\xa0sand", "drysand", "dry sand.", "\uff44ry sand"]
)
def test_labels_that_look_alike_are_named(twin, option, rng):
    with pytest.warns(hpipe.HpipeWarning, match="kept apart") as caught:
        hpipe.prepare(table_of(["dry sand", twin, "clay"], rng), value="v", **option)
    (warning,) = caught
    assert "'dry sand'" in str(warning.message) and ascii(twin) in str(warning.message)


@pytest.mark.parametrize("labels", [["A", "A+", "A-"], ["a1.5", "a15", "a1"]])
def test_labels_that_differ_in_a_sign_get_no_warning(labels, rng, recwarn):
    obs = hpipe.prepare(table_of(labels, rng), value="v", covariates=["kind"])
    assert obs.n_sites == 30 and not recwarn
