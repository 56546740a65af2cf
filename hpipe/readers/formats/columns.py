"""The columns of a table, built a batch of rows at a time. Long numeric ones wait on disk."""

from __future__ import annotations

import re
import tempfile
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
import xarray as xr

from hpipe.errors import DataError
from hpipe.readers.formats import text_fields
from hpipe.readers.formats.text_fields import FAULT, Unreadable, is_blank, is_number

SITE = "site"
SAMPLE_ROWS = 5000
_SPOOLED_BYTES = 8 << 20
#: Digits that a number would not keep: a leading zero, or more than a float holds.
_CODE = re.compile(r"0\d+|\d{17,}")

#: A name, the values and their attributes.
Column = tuple[str, Any, dict[str, Any]]


class Spool:
    """A column that grows. Once it is long it lives in a temporary file."""

    def __init__(self) -> None:
        self._pieces: list[Any] = []
        self._file: IO[bytes] | None = None

    def add(self, values: Any) -> None:
        self._pieces.append(values)
        if values.dtype.kind in "fiuMm" and (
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


class TextColumn:
    """Fields on their way to numbers, dates or text. The first batch decides which."""

    def __init__(
        self, name: str, first: Sequence[str], marks: set[str], separator: str, where: str
    ) -> None:
        self.name, self.where, self.fault, self.count = name, where, "", 0
        filled = [field.strip() for field in first[:SAMPLE_ROWS] if not is_blank(field)]
        codes = all(map(str.isdigit, filled)) and any(map(_CODE.fullmatch, filled))
        self.numeric = 2 * sum(map(is_number, filled)) >= len(filled) and not codes
        self.dated = 2 * sum(map(text_fields.looks_like_date, filled)) > len(filled)
        self._marks, self._separator, self._mark = marks, separator, ""
        self._spool, self._whole = Spool(), True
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
                    fields[:SAMPLE_ROWS], self._marks, self._separator
                )
                numbers = text_fields.to_numbers(fields, self._mark)
                self._spool.add(numbers)
                self._whole = (
                    self._whole
                    and self._mark not in "".join(fields)
                    and bool(((abs(numbers) < 2**53) & (numbers == np.round(numbers))).all())
                )
            except Unreadable as error:
                self._blame(error, fields, lines)

    def _blame(self, error: Unreadable, fields: Sequence[str], lines: Sequence[int]) -> None:
        place = self.where.format(lines[error.position])
        self.fault = f"{place}, {self.name!r} is {fields[error.position].strip()[:60]!r}, {error}."

    def finish(self) -> tuple[Any, dict[str, str]]:
        """Return the values and their attributes."""
        if self.numeric:
            if self.fault:
                return np.broadcast_to(np.nan, self.count), {FAULT: self.fault}
            numbers = self._spool.array()
            numbers = _as_integers(numbers) if self._whole else numbers
            return text_fields.packed_dates(self.name, numbers), {}
        texts, lines = list(self._texts), [line for _, line in self._texts.values()]
        try:
            if self.dated:
                attrs = text_fields.zone_of(texts)
                return text_fields.to_dates(texts)[self._spool.array()], attrs
            text_fields.to_numbers(texts, ".")
        except Unreadable as error:
            self._blame(error, texts, lines)
        attrs = {FAULT: self.fault} if self.fault else {}
        texts = [unicodedata.normalize("NFC", text) for text in texts]
        return np.array(texts, dtype=object)[self._spool.array()], attrs


def _as_integers(numbers: Any) -> Any:
    spool, step = Spool(), _SPOOLED_BYTES // 8
    for start in range(0, max(len(numbers), 1), step):
        spool.add(numbers[start : start + step].astype(np.int64))
    return spool.array()


def table_of(columns: Sequence[Column]) -> xr.Dataset:
    """Return the columns as a Dataset with one dimension."""
    names = Counter(name for name, _, _ in columns)
    for name, count in names.items():
        if count > 1:
            raise DataError(f"The table has more than one column named {name!r}. Rename one.")
    dim = SITE if SITE not in names else "row"
    return xr.Dataset({name: (dim, values, attrs) for name, values, attrs in columns})
