"""Tables as Datasets, read a batch of rows at a time. Long numeric columns wait on disk."""

from __future__ import annotations

import csv
import itertools
import re
import tempfile
from collections.abc import Iterator, Sequence
from typing import IO, Any

import fsspec
import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError
from hpipe.readers.formats import text_fields
from hpipe.readers.formats.text_fields import FAULT, Unreadable, is_blank, is_number
from hpipe.readers.formats.text_layout import Layout, find_layout, open_text, rows_of

SITE = "site"
_BATCH_FIELDS, _SAMPLE_ROWS, _SPOOLED_BYTES = 400_000, 5000, 8 << 20


class _Spool:
    """A column that grows. Once it is long it lives in a temporary file."""

    def __init__(self) -> None:
        self._pieces: list[Any] = []
        self._file: IO[bytes] | None = None

    def add(self, values: Any) -> None:
        self._pieces.append(values)
        if values.dtype.kind in "fM" and (
            self._file or sum(one.nbytes for one in self._pieces) > _SPOOLED_BYTES
        ):
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            self._file.writelines(np.ascontiguousarray(one).tobytes() for one in self._pieces)
            self._pieces = [values[:0].copy()]

    def array(self) -> Any:
        if self._file is None:
            return np.concatenate(self._pieces)
        with self._file as file:
            file.flush()
            return np.asarray(np.memmap(file, self._pieces[0].dtype, "r"))


class _Column:
    """Fields on their way to numbers, dates or text. The first batch decides which."""

    def __init__(
        self, name: str, first: Sequence[str], marks: set[str], separator: str, where: str
    ) -> None:
        self.name, self.where, self.fault, self.count = name, where, "", 0
        filled = [field.strip() for field in first[:_SAMPLE_ROWS] if not is_blank(field)]
        padded_codes = any(re.fullmatch(r"0\d+", field) for field in filled) and all(
            map(str.isdigit, filled)
        )
        self.numeric = 2 * sum(map(is_number, filled)) >= len(filled) and not padded_codes
        self.dated = 2 * sum(map(text_fields.looks_like_date, filled)) > len(filled)
        self._marks, self._separator, self._mark = marks, separator, ""
        self._spool = _Spool()
        #: Each distinct text, with its code and the line where it first stands.
        self._texts: dict[str, tuple[int, int]] = {}

    def add(self, fields: Sequence[str], lines: Sequence[int]) -> None:
        self.count += len(fields)
        if not self.numeric:
            texts = self._texts
            codes = [
                texts.setdefault(field.strip(), (len(texts), line))[0]
                for field, line in zip(fields, lines, strict=True)
            ]
            self._spool.add(np.array(codes, dtype=np.int32))
        elif not self.fault:
            try:
                self._mark = self._mark or text_fields.mark_for(
                    fields[:_SAMPLE_ROWS], self._marks, self._separator
                )
                self._spool.add(text_fields.to_numbers(fields, self._mark))
            except Unreadable as error:
                self._blame(error, fields, lines)

    def _blame(self, error: Unreadable, fields: Sequence[str], lines: Sequence[int]) -> None:
        place = self.where.format(lines[error.position])
        self.fault = f"{place}, {self.name!r} is {fields[error.position].strip()!r}, {error}."

    def finish(self) -> tuple[Any, dict[str, str]]:
        """Return the values and their attributes."""
        if self.numeric:
            if self.fault:
                return np.broadcast_to(np.nan, self.count), {FAULT: self.fault}
            return text_fields.packed_dates(self.name, self._spool.array()), {}
        texts, lines = list(self._texts), [line for _, line in self._texts.values()]
        try:
            if self.dated:
                return text_fields.to_dates(texts)[self._spool.array()], {}
            text_fields.to_numbers(texts, ".")
        except Unreadable as error:
            self._blame(error, texts, lines)
        return np.array(texts, dtype=object)[self._spool.array()], {
            FAULT: self.fault
        } if self.fault else {}


def _batches(path: str, layout: Layout) -> Iterator[tuple[list[list[str]], list[int]]]:
    """Yield rows, and the numbers of their lines."""
    width, rows, lines = len(layout.names), [], []
    with fsspec.open(path) as raw, open_text(raw) as text:
        reader = rows_of(itertools.islice(text, layout.skipped, None), layout.separator)
        end = layout.skipped
        try:
            for row in reader:
                line, end = end + 1, layout.skipped + reader.line_num
                if not "".join(row).strip(" \t\x1a\xa0") or (
                    len(row) != width and row[0].startswith("#")
                ):
                    continue
                if len(row) < width or "".join(row[width:]).strip() or end > line + 20:
                    raise DataError(
                        f"Line {line} of {path} has {len(row)} fields, and the header has {width}. "
                        "Look there for a decimal comma, a stray separator or quote, or a note, "
                        "and mend or remove the line."
                    )
                rows.append(row[:width])
                lines.append(line)
                if len(rows) * width >= _BATCH_FIELDS:
                    yield rows, lines
                    rows, lines = [], []
        except csv.Error:
            raise DataError(
                f"Line {end + 1} of {path} opens a quote that never ends. Close it."
            ) from None
    if rows:
        yield rows, lines


def read_text_table(path: str) -> xr.Dataset:
    """Read CSV, TSV, GeoEAS or columns between spaces, compressed or not."""
    layout, where = find_layout(path), "On line {} of " + path.replace("{", "{{").replace("}", "}}")
    found: list[_Column] = []
    for rows, lines in _batches(path, layout):
        fields = list(zip(*rows, strict=True))
        if not found:
            marks = text_fields.decimal_marks(itertools.chain.from_iterable(rows[:_SAMPLE_ROWS]))
            found = [
                _Column(name, first, marks, layout.separator, where)
                for name, first in zip(layout.names, fields, strict=True)
            ]
        for column, batch in zip(found, fields, strict=True):
            column.add(batch, lines)
    finished = [column.finish() for column in found] or [(np.zeros(0), {})] * len(layout.names)
    for (_, attrs), units in zip(finished, layout.units, strict=False):
        attrs |= {"units": units} if units else {}
    return _dataset(layout.names, finished)


def read_parquet(path: str) -> xr.Dataset:
    import pyarrow.parquet

    with fsspec.open(path) as raw:
        file = pyarrow.parquet.ParquetFile(raw)
        if file.metadata.num_rows < 1 << 20:
            return from_frame(file.read().to_pandas())
        spools = {
            name: _Spool() for name in file.schema_arrow.names if not name.startswith("__index")
        }
        for batch in file.iter_batches(1 << 18, columns=list(spools)):
            frame = batch.to_pandas(ignore_metadata=True)
            for name, spool in spools.items():
                values = _plain(frame[name])
                spool.add(values.astype(float) if values.dtype.kind in "iub" else values)
    return _dataset(
        list(spools), [_understood(name, spool.array()) for name, spool in spools.items()]
    )


def from_frame(frame: pd.DataFrame) -> xr.Dataset:
    """Return a table as a Dataset with one dimension. A named or dated index is a column."""
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    names = [str(name).strip() for name in frame.columns]
    dataset = _dataset(
        names, [_understood(name, _plain(frame.iloc[:, i])) for i, name in enumerate(names)]
    )
    if frame.index.nlevels == 1 and names and not frame.index.equals(pd.RangeIndex(len(frame))):
        return dataset.assign_coords({next(iter(dataset.dims)): frame.index.to_numpy()})
    return dataset


def _plain(series: pd.Series[Any]) -> Any:
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        return series.dt.tz_convert(None).to_numpy()
    if pd.api.types.is_numeric_dtype(series) and not isinstance(series.dtype, np.dtype):
        return series.to_numpy(dtype=float, na_value=np.nan)
    return series.to_numpy()


def _understood(name: str, values: Any) -> tuple[Any, dict[str, str]]:
    """Read a column of text as one in a file would be read."""
    if values.dtype.kind != "O" or pd.api.types.infer_dtype(values) not in (
        "string",
        "mixed-integer",
        "mixed-integer-float",
    ):
        return text_fields.packed_dates(name, values), {}
    fields = ["" if pd.isna(value) else str(value) for value in values]
    column = _Column(name, fields, set(), ",", "In row {} of the table, counting from 0")
    column.add(fields, range(len(fields)))
    return column.finish()


def _dataset(names: Sequence[str], found: list[tuple[Any, dict[str, str]]]) -> xr.Dataset:
    for name in names:
        if names.count(name) > 1:
            raise DataError(f"The table has more than one column named {name!r}. Rename one.")
    dim = SITE if SITE not in names else "row"
    return xr.Dataset({name: (dim, *column) for name, column in zip(names, found, strict=True)})
