"""A result as a table with one row per value, written a slab at a time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

_ROWS = 1 << 20


def _slabs(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    """Yield the rows in C order: coordinates, then values."""
    first = next(iter(result.data_vars.values()))
    dims, shape = list(first.dims), first.shape
    varying = [name for name in result.coords if result[name].ndim]
    names = [
        *dict.fromkeys([*(d for d in dims if d in varying or len(dims) > 1), *varying]),
        *result.data_vars,
    ]
    steps = [max(_ROWS // max(math.prod(shape[i + 1 :]), 1), 1) for i in range(len(dims))]
    starts = [range(0, max(size, 1), step) for size, step in zip(shape, steps, strict=True)]
    for corner in itertools.product(*starts):
        slab = result.isel(
            {d: slice(at, at + step) for d, at, step in zip(dims, corner, steps, strict=True)}
        )
        frame = slab.to_dataframe(dim_order=dims).reset_index()
        for dim, at in zip(dims, corner, strict=True):
            if dim not in result.coords:
                frame[dim] += at
        yield frame[names]


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running a user's text as a formula."""
    return (
        "'" + value
        if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        else value
    )


def write_csv(result: xr.Dataset, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(_slabs(result)):
            for name in frame.select_dtypes(exclude=["number", "datetime", "timedelta", "bool"]):
                frame[name] = frame[name].map(_as_text)
            frame.rename(columns=_as_text).to_csv(
                file, header=not number, index=False, lineterminator="\n"
            )


def write_parquet(result: xr.Dataset, path: Path) -> None:
    import pyarrow
    import pyarrow.parquet

    def table_of(frame: pd.DataFrame) -> Any:
        dates = {
            name: str for name in frame if len(frame) and hasattr(frame[name].iloc[0], "calendar")
        }
        return pyarrow.Table.from_pandas(frame.astype(dates), preserve_index=False)

    tables = map(table_of, _slabs(result))
    first = next(tables)
    schema = first.schema.with_metadata({name: str(value) for name, value in result.attrs.items()})
    with pyarrow.parquet.ParquetWriter(path, schema) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)
