"""CSV, TSV, GeoEAS and columns between spaces, compressed or not."""

from __future__ import annotations

import contextlib
import csv
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError
from hpipe.readers.formats.columns import SAMPLE_ROWS, Column, TextColumn, table_of
from hpipe.readers.formats.text_fields import decimal_marks
from hpipe.readers.formats.text_layout import SAMPLE_LINES, Layout, find_layout, open_text, rows_of
from hpipe.readers.paths import on_disk

_BATCH_FIELDS = 400_000
_LONGEST_LINE = 16_000_000
_SUMMARY = re.compile(r"(grand )?totals?:?|(sum|summe|gesamt|mean|average):?", re.IGNORECASE)

#: Rows, and the numbers of their lines.
Batch = tuple[list[list[str]], list[int]]


def read(path: str, value: str | None) -> xr.Dataset:
    with on_disk(path) as local, local.open("rb") as raw, open_text(raw) as text, _long_fields():
        lines, top, size = _lines(text, path), [], 0
        for line in itertools.islice(lines, SAMPLE_LINES):
            top.append(line)
            if (size := size + len(line)) > 2 * _LONGEST_LINE:
                break
        layout = find_layout(path, [line.rstrip("\n") for line in top])
        below = itertools.islice(itertools.chain(top, lines), layout.skipped, None)
        return table_of(columns_of(_batches(below, layout, path), layout, path))


@contextlib.contextmanager
def _long_fields() -> Iterator[None]:
    """The csv module's limit belongs to the whole process, so it is put back."""
    before = csv.field_size_limit(_LONGEST_LINE)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _lines(text: IO[str], path: str) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE + 1), ""), 1):
        if len(line) > _LONGEST_LINE:
            raise DataError(
                f"Line {number} of {path} is longer than the limit of {_LONGEST_LINE:,} "
                "characters. Give a table with one row on each line."
            )
        yield line


def _batches(below: Iterator[str], layout: Layout, path: str) -> Iterator[Batch]:
    width, rows, lines = len(layout.names), [], []
    reader, end = rows_of(below, layout.separator), layout.skipped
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


def columns_of(batches: Iterable[Batch], layout: Layout, path: str) -> list[Column]:
    """Return each column as numbers, dates or text."""
    where = "On line {} of " + path.replace("{", "{{").replace("}", "}}")
    found, last = list[TextColumn](), 0
    for rows, lines in batches:
        fields = list(zip(*rows, strict=True))
        if not found:
            marks = decimal_marks(itertools.chain.from_iterable(rows[:SAMPLE_ROWS]))
            found = [
                TextColumn(name, first, marks, layout.separator, where)
                for name, first in zip(layout.names, fields, strict=True)
            ]
        for column, batch in zip(found, fields, strict=True):
            column.add(batch, lines)
        last = lines[-1]
    finished = [column.finish() for column in found] or [(np.zeros(0), {}) for _ in layout.names]
    for (_, attrs), units in zip(finished, layout.units, strict=False):
        attrs |= {"units": units} if units else {}
    if _ends_in_totals([values for values, _ in finished]):
        raise DataError(f"Line {last} of {path} is a row of totals, and no site. Remove it.")
    return [
        (unicodedata.normalize("NFC", name), values, attrs)
        for i, (name, (values, attrs)) in enumerate(zip(layout.names, finished, strict=True))
        if name != f"column{i + 1}" or attrs or not pd.isna(values).all()
    ]


def _ends_in_totals(columns: list[Any]) -> bool:
    """The last row alone is labelled as a summary, or it is the sum of the rest throughout."""
    if not columns or len(columns[0]) < 3:
        return False
    texts = [one for one in columns if one.dtype.kind == "O"]
    if any(_SUMMARY.fullmatch(one[-1]) and (one == one[-1]).sum() == 1 for one in texts):
        return True
    numbers = [one for one in columns if one.dtype.kind in "fi" and 0 < abs(one[-1]) < np.inf]
    with np.errstate(all="ignore"):
        return len(numbers) > 1 and all(
            len(one) > 5 and abs(np.nansum(one[:-1]) - one[-1]) <= 1e-6 * abs(one[-1])
            for one in numbers
        )
