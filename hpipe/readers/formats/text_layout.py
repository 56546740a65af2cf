"""How a text table is laid out: its encoding, separator, header and first row."""

from __future__ import annotations

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

from hpipe.errors import DataError
from hpipe.files import encoding_of
from hpipe.readers.coordinates import is_usual_name
from hpipe.readers.formats.text_fields import is_blank, is_number

SAMPLE_LINES = 300
_MOST_COLUMNS = 100_000
_SEPARATORS = ("\t", ";", "|", ",", " ")
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def _as_latin(failure: Any) -> tuple[str, int]:
    """Whatever is not UTF-8 is Latin-1, be it the whole file or one pasted name."""
    return failure.object[failure.start : failure.end].decode("latin-1"), failure.end


codecs.register_error("hpipe-latin", _as_latin)


@dataclass(frozen=True)
class Layout:
    separator: str
    names: tuple[str, ...]
    #: The lines above the data.
    skipped: int
    units: tuple[str, ...] = ()


def open_text(raw: IO[bytes]) -> IO[str]:
    """Return a file's text, unpacked and decoded."""
    head = raw.read(8)
    raw.seek(0)
    raw = next((unpack(raw) for magic, unpack in _UNPACKERS.items() if head.startswith(magic)), raw)
    encoding = encoding_of(raw.read(1 << 16))
    encoding = "utf-8-sig" if encoding == "latin-1" else encoding
    raw.seek(0)
    return io.TextIOWrapper(raw, encoding, "strict" if "16" in encoding else "hpipe-latin")


def rows_of(lines: Iterator[str], separator: str) -> Any:
    """Return a reader of the lines' fields. A space stands for any run of white space."""
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def find_layout(path: str, lines: list[str]) -> Layout:
    """Look at the top lines of a text table."""
    if any("\0" in line for line in lines):
        raise DataError(
            f"{path} is neither text nor a grid, shapes or a spreadsheet in a format that hpipe "
            "reads. Convert it to netCDF, GeoTIFF, Parquet or CSV."
        )
    if not any(line.strip() for line in lines):
        raise DataError(f"{path} is empty. Give a table with a header and some rows.")
    if layout := _geo_eas(lines):
        return layout
    separator = max(_SEPARATORS, key=lambda one: _evenness(lines, one))
    reader, rows = rows_of(iter(lines), separator), []
    for row in reader:
        if len(row) > _MOST_COLUMNS:
            raise DataError(
                f"Line {reader.line_num} of {path} has {len(row):,} fields, and the limit is "
                f"{_MOST_COLUMNS:,}. Give a table with one row on each line."
            )
        rows.append((reader.line_num, [field.strip() for field in row]))
    return headed(path, separator, {line: row for line, row in rows if any(row)})


def _geo_eas(lines: list[str]) -> Layout | None:
    """A title, the number of variables, a line that names each, and then the rows."""
    if len(lines) < 4 or not re.fullmatch(r"\s*\d+(\s+[-\d.eE+]+)*\s*", lines[1]):
        return None
    count = int(lines[1].split()[0])
    names = [line.strip() for line in lines[2 : 2 + count]]
    if not 0 < count == len(names) or not all(
        name and not is_number(name.split()[0]) for name in names
    ):
        return None
    return Layout(" ", tuple(names), 2 + count)


def _evenness(lines: list[str], separator: str) -> tuple[float, int]:
    """Rank by the share of lines with one number of fields, and then by the usual preference."""
    rows = [row for row in rows_of(iter(lines), separator) if any(map(str.strip, row))]
    width, count = Counter(map(len, rows[len(rows) // 3 :])).most_common(1)[0] if rows else (0, 0)
    share = count / max(len(rows) - len(rows) // 3, 1) if width > 1 else 0.0
    return min(share, 0.6), -_SEPARATORS.index(separator)


def headed(path: str, separator: str, rows: dict[int, list[str]]) -> Layout:
    """The header is the row of names above the first row with a number in every numeric column."""
    later = list(rows.values())[len(rows) // 2 :]
    width = Counter(map(len, [*later, *rows.values()])).most_common(1)[0][0] if later else 0
    later = [row for row in later if len(row) == width]
    numeric = [
        i
        for i in range(width)
        if 2 * sum(is_number(row[i]) for row in later) > sum(not is_blank(row[i]) for row in later)
    ]

    def is_data(row: list[str]) -> bool:
        fields = [row[i] for i in numeric if i < len(row) and not is_blank(row[i])]
        return len(row) >= width and bool(fields) and all(map(is_number, fields))

    above = {}
    for line, row in itertools.takewhile(lambda item: not is_data(item[1]), rows.items()):
        above[line] = row[1:] if row[0] == "#" else [row[0].removeprefix("#").strip(), *row[1:]]

    def merit(line: int) -> tuple[int, ...]:
        row = above[line]
        words = sum(bool(field) and not is_number(field) for field in row)
        return (
            not any(row[width:]) and len(row) >= width - 1,
            sum(map(is_usual_name, row)),
            words,
            line,
        )

    if not above or not merit(header := max(above, key=merit))[0] or not numeric:
        first = next(iter(rows), 1)
        raise DataError(
            f"{path} has no header that names its {width} columns: line {first} is "
            f"{separator.join(rows.get(first, []))[:60]!r}. Add a line of names, such as "
            "station,lon,lat,value, above the rows."
            if numeric
            else f"{path} has no rows of numbers. Give a table with a header and some rows."
        )
    names = above[header][:width]
    if (
        len(names) < width
    ):  # R leaves its row names unnamed, and some programs end rows with a separator
        names = [*names, ""] if not any(row[-1] for row in later) else names
    if len(names) < width:
        raise DataError(
            f"The header on line {header} of {path} has {len(names)} names, and the rows have "
            f"{width} fields. Name every column, and quote any decimal commas."
        )
    names = [name or f"column{i + 1}" for i, name in enumerate(names)]
    below = min((line for line in rows if line > header), default=0)
    if (
        below in above
        and len(above[below]) >= width
        and not any(re.match(r"[-+.]?\d", field) for field in above[below])
    ):
        return Layout(separator, tuple(names), below, tuple(above[below][:width]))
    return Layout(separator, tuple(names), header)
