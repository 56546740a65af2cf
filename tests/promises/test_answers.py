"""Stored data must keep giving the answers of the release that wrote them.

`answers.json` and the stores come from commit 1a3c729, and the other answers from the releases of
versions 2 and 3. Never regenerate them.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.promises.answers import FORMATS, answers

CASES = {
    name: case
    for path in sorted(Path(__file__).parent.glob("answers*.json"))
    for name, case in json.loads(path.read_text("utf-8")).items()
}


@pytest.mark.parametrize("name", CASES)
def test_a_store_gives_the_same_answers(name, tmp_path):
    case = CASES[name]
    store = shutil.copytree(FORMATS / case["store"], tmp_path / "store.zarr")
    targets = pd.DataFrame(case["targets"])
    if "time" in targets:
        targets["time"] = pd.to_datetime(targets["time"])
    found = answers(store, FORMATS / case["model"], targets)
    assert list(found) == list(case["answers"])
    for what, listed in case["answers"].items():
        expected = np.array(listed, dtype=float)
        size = np.nanmax(np.abs(expected))
        if name == "varying" and what.startswith("gradient"):
            size = max(size, 1.0)  # one component cancels to 0.12, and rounds as its terms do
        # HODLR's gradient divides the rounding of two likelihoods by a small step.
        tolerance = 1e-6 if name == "hodlr" and what.startswith("gradient") else 1e-9
        tolerance = 1e-6 if name == "counts" else tolerance  # a mode is found to 1e-7 sd
        assert_allclose(found[what], expected, rtol=0, atol=tolerance * size, err_msg=what)
