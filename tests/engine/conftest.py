import pytest

from hpipe.pipeline.solvers import small


@pytest.fixture(autouse=True)
def compiled_at_any_size(monkeypatch):
    """These tests are of the engine, to which a small exact store would not go."""
    monkeypatch.setattr(small, "SMALL_SITES", 0)
