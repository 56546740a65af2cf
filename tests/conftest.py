import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import hpipe
from hpipe.engine.primitives.workspace import workspace
from tests.servers import s3_bucket

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "data" in item.fixturenames:
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def poisoned_workspace(monkeypatch):
    """A workspace is reused, so no walk may read what it has not written."""

    def poisoned(length):
        memory = workspace(length)
        memory[:length] = np.nan
        return memory

    for user in ("engine.layout", "hodlr.matrix"):
        monkeypatch.setattr(f"hpipe.{user}.workspace", poisoned)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data():
    """The folder of real data sets."""
    if not os.environ.get("HPIPE_DATA"):
        pytest.skip("HPIPE_DATA does not name the folder of real data sets")
    return Path(os.environ["HPIPE_DATA"])


@pytest.fixture(scope="module")
def client():
    with hpipe.cluster(workers=2, memory="2GB") as running:
        yield running


@pytest.fixture(scope="module")
def s3():
    with s3_bucket() as url:
        yield url
