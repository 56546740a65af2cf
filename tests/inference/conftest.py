import numpy as np
import pytest

from hpipe.pipeline.solvers import walk
from tests import oracle
from tests.examples import MODEL


@pytest.fixture(scope="session")
def source():
    rng = np.random.default_rng(0)
    sites = rng.random((300, 2))
    return sites, oracle.draw(MODEL, sites, rng)


@pytest.fixture
def passes(monkeypatch):
    """Counts the likelihoods that are computed, and stops the run at the `limit`."""
    count = {"done": 0, "limit": np.inf}

    def counted(*arguments, solve=walk.solve):
        if count["done"] >= count["limit"]:
            raise KeyboardInterrupt
        count["done"] += 1
        return solve(*arguments)

    monkeypatch.setattr(walk, "solve", counted)
    return count
