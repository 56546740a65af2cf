"""Parquet, with the result's attributes in the schema."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import Any

import pyarrow
import pyarrow.parquet
import xarray as xr

from hpipe.writers.formats import KEY
from hpipe.writers.rows import slabs


def write(result: xr.Dataset, path: Path) -> None:
    tables = (pyarrow.Table.from_pandas(frame, preserve_index=False) for frame in slabs(result))
    first = next(tables)
    schema = first.schema.with_metadata({name: str(value) for name, value in result.attrs.items()})
    with pyarrow.parquet.ParquetWriter(path, schema) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)


def key_in(path: str) -> Any:
    return pyarrow.parquet.read_schema(path).metadata[KEY.encode()].decode()
