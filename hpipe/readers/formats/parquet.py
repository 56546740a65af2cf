"""Parquet and GeoParquet: one file, or a folder of parts."""

from __future__ import annotations

from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import xarray as xr

from hpipe.errors import DataError
from hpipe.readers.formats.columns import Spool, table_of
from hpipe.readers.formats.frames import from_frame, plain, understood
from hpipe.readers.formats.vector import from_shapes
from hpipe.readers.paths import is_remote, located

_ROWS_AT_ONCE = 1 << 20


def read(path: str, value: str | None) -> xr.Dataset:
    files, name = located(path)
    options = {"filesystem": files if is_remote(path) else None, "partitioning": "hive"}
    if not files.isfile(name) and not any(_is_part(files, one) for one in files.find(name)[:50]):
        raise DataError(
            f"{path} is a folder, but neither a zarr store nor parts of Parquet. Name its files "
            f"with a pattern, such as {path.rstrip('/')}/*.nc."
        )
    parts = pyarrow.dataset.dataset(name, **options)
    schemas = [parts.schema, *(part.physical_schema for part in parts.get_fragments())]
    schema = pa.unify_schemas(schemas, promote_options="permissive")
    parts = pyarrow.dataset.dataset(name, schema, **options)
    if b"geo" in (schema.metadata or {}):
        import geopandas

        shapes = geopandas.read_parquet(name, filesystem=options["filesystem"])
        return from_shapes(shapes, value)
    if parts.count_rows() < _ROWS_AT_ONCE:
        frame = parts.to_table(use_threads=False).to_pandas()
        return from_frame(frame.rename_axis([_public(one) for one in frame.index.names]))
    names = {field.name: _public(field.name) for field in schema}
    if "time" not in names:  # as a DataFrame's dated index does
        names |= {
            f.name: "time" for f in schema if not names[f.name] and pa.types.is_timestamp(f.type)
        }
    columns = {public: _column(parts, name) for name, public in names.items() if public}
    return table_of([(name, *column) for name, column in columns.items() if column])


def _is_part(files: Any, name: str) -> bool:
    return files.cat_file(name, 0, 4) == b"PAR1"


def _public(name: Any) -> Any:
    """pandas and Dask give an unnamed index a name such as __index_level_0__."""
    return None if str(name).startswith("__") else name


def _column(parts: Any, name: str) -> tuple[Any, dict[str, Any]] | None:
    """Return a long column. Numbers and dates are read in batches, and wait on disk."""
    kind, types = parts.schema.field(name).type, pa.types
    if types.is_nested(kind) or types.is_binary(kind) or types.is_large_binary(kind):
        return None
    if not (types.is_primitive(kind) or types.is_decimal(kind)):
        return understood(name, *plain(_series(parts.to_table(columns=[name]))))
    whole = types.is_integer(kind) or types.is_boolean(kind)
    as_float = types.is_decimal(kind) or (
        whole and parts.count_rows(filter=pyarrow.dataset.field(name).is_null())
    )
    spool, attrs = Spool(), dict[str, Any]()
    for batch in parts.to_batches(columns=[name], use_threads=False, batch_readahead=1):
        values, attrs = plain(_series(batch))
        spool.add(values.astype(float) if as_float else values)
    return understood(name, spool.array(), attrs)


def _series(table: Any) -> pd.Series[Any]:
    return table.column(0).to_pandas(date_as_object=False)
