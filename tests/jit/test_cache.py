"""The cache of machine code, on a function that compiles in a moment."""

import os

import numba
import pytest

from hpipe import jit
from hpipe.jit import cache


def doubled(x):
    return 2 * x


@pytest.fixture
def compiles(tmp_path, monkeypatch, capsys):
    """Return whether a call, as if in a new process, has to compile."""
    monkeypatch.setenv("HPIPE_CACHE", str(tmp_path / "image"))
    monkeypatch.setattr(cache.platformdirs, "user_cache_dir", lambda _: str(tmp_path / "own"))

    def forget():
        for remembered in (cache.folder_of, cache._writable, cache.processor):
            remembered.cache_clear()

    def call():
        forget()
        assert jit.entry(doubled)(21) == 42
        return "compiling 'doubled'" in capsys.readouterr().err

    yield call
    forget()


def test_a_read_only_cache_is_used(compiles, tmp_path, monkeypatch):
    assert compiles()
    before = {path: path.stat().st_mtime_ns for path in (tmp_path / "image").rglob("*")}
    # Permissions do not bind an administrator, so the refusal is staged.
    access, image = os.access, str(tmp_path / "image")
    monkeypatch.setattr(
        os, "access", lambda path, mode: not str(path).startswith(image) and access(path, mode)
    )
    assert not compiles()
    assert before == {path: path.stat().st_mtime_ns for path in (tmp_path / "image").rglob("*")}
    assert [path.suffix for path in (tmp_path / "own").rglob("*.*")] in ([], [".lock"])
    assert (tmp_path / "own").is_dir()


@pytest.mark.parametrize("setting, value", [("CPU_NAME", "another"), ("CPU_FEATURES", "+another")])
def test_another_processor_has_its_own_folder(setting, value, compiles, monkeypatch):
    assert compiles() and not compiles()
    usual = cache.folder_of(__name__)
    monkeypatch.setattr(numba.config, setting, value)
    cache.folder_of.cache_clear()
    cache.processor.cache_clear()
    assert cache.folder_of(__name__) != usual


def test_a_module_that_has_moved_has_its_own_folder(tmp_path, monkeypatch):
    """Compiled code names the modules of its types."""
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    for name in ("before", "after"):
        (tmp_path / f"{name}.py").write_text("")
    assert cache.folder_of("hpipe.before") != cache.folder_of("hpipe.after")
