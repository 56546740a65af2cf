import functools
import http.server
import io
import re
import threading
import uuid
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr


@pytest.fixture(autouse=True)
def folder(tmp_path_factory, monkeypatch):
    """Work in a folder that is not named after the test, since messages quote paths."""
    monkeypatch.chdir(tmp_path_factory.mktemp("case"))


@pytest.fixture
def field(rng):
    coords = {"lat": np.linspace(10, 0, 6), "lon": np.arange(8.0)}
    return xr.DataArray(rng.integers(10, 30, (6, 8)) / 2, coords, name="v")


@pytest.fixture
def gaps(field, rng):
    return field.copy(data=rng.random(field.shape) < 0.2)


@pytest.fixture
def table(rng):
    return pd.DataFrame(rng.uniform(1, 50, (12, 3)).round(3), columns=["lon", "lat", "v"])


@pytest.fixture
def bucket():
    """The URL of an empty folder in an object store."""
    url, files = f"memory://{uuid.uuid4().hex}", fsspec.filesystem("memory")
    yield url
    for name in files.find(url):
        files.rm_file(name)


class StaticFiles(http.server.SimpleHTTPRequestHandler):
    """Whole files and byte ranges, with no listing of folders."""

    def send_head(self):
        path = Path(self.translate_path(self.path))
        if not path.is_file():
            return self.send_error(404)
        body = path.read_bytes()
        size, span = len(body), re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        self.send_response(206 if span else 200)
        if span:
            first = int(span[1]) if span[1] else max(size - int(span[2]), 0)
            body = body[first : int(span[2]) + 1 if span[1] and span[2] else None]
            self.send_header("Content-Range", f"bytes {first}-{first + len(body) - 1}/{size}")
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return io.BytesIO(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def website(folder, monkeypatch):
    """The URL at which the working folder is served, on loopback."""
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.setenv(name, "127.0.0.1")
    handler = functools.partial(StaticFiles, directory=Path.cwd())
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
        thread.join()
