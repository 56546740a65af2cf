"""The formats that results are written in. Each is one module, and one line here.

A module has `write(result, path)`, and `key_in(path)` if its files can hold attributes. It may
have `check(result)`, which refuses what the format cannot hold; `read(path)`, if its results are
not read back as any source is; `COMPANIONS`, the endings of files that other programs keep
beside one of its own; and `UNFIT`, characters that its library misreads in a path.
"""

from __future__ import annotations

import importlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpipe.errors import StoreError, choices

#: The attribute that says which inputs a result came from.
KEY = "hpipe_key"


@dataclass(frozen=True)
class Format:
    module: str
    #: The extra that brings the libraries that the module imports.
    extra: str = ""
    #: Whether it holds only results at places.
    is_map: bool = False

    def load(self) -> Any:
        try:
            return importlib.import_module(f"hpipe.writers.{self.module}")
        except ImportError as error:
            raise StoreError(
                f"Writing this format needs {error.name}. Install it with: "
                f'pip install "hpipe[{self.extra or "all"}]"'
            ) from None


FORMATS = {
    ".zarr": Format("draft"),
    ".nc": Format("netcdf"),
    ".csv": Format("csv"),
    ".parquet": Format("parquet"),
    ".tif": Format("geotiff", "raster", is_map=True),
    ".tiff": Format("geotiff", "raster", is_map=True),
    ".gpkg": Format("geopackage", "vector", is_map=True),
}


def check_suffix(path: str | os.PathLike[str]) -> str:
    """Return the path's suffix, if it is that of a format that can be written here."""
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        raise StoreError(
            f"Cannot tell the format of {path} from its ending. {choices(suffix, FORMATS)}"
        )
    FORMATS[suffix].load()
    return suffix
