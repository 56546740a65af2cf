"""Text as numbers and dates, however they are spelt. What could be read two ways is refused."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hpipe.arrays import Floats

#: The attribute of a column that cannot be used, which says why. Unused columns may be faulty.
FAULT = "hpipe_fault"
#: The attribute of times that had a zone and are now in UTC, which names the zone.
ZONE = "hpipe_zone"

_BLANKS = {
    "",
    "na",
    "n/a",
    "#n/a",
    "#na",
    "<na>",
    "nan",
    "nat",
    "null",
    "none",
    "-",
    "--",
    ".",
    "?",
}
_NUMBER = re.compile(r"[-+−]?(\d[\d.,'’\s]*|[.,]\d+)([eEdD][-+]?\d+)?|[-+]?(?i:inf(inity)?)")
_DOTTED_DATE = re.compile(r"\d{1,2}\.\d{1,2}\.(\d{4}|\d{2})|\d{4}\.\d{1,2}\.\d{1,2}")
_GROUPED = {mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})\b(.*)")
_OFFSET = re.compile(r"(?:\d:\d\d|T\d\d)[\d:.]*\s*(?:[AP]M\s*)?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$")
_MONTH = re.compile(r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b", re.IGNORECASE)


class Unreadable(ValueError):
    """The field at this position cannot be read. The message goes on from naming it."""

    def __init__(self, position: int, reason: str) -> None:
        super().__init__(reason)
        self.position = position


def is_blank(field: str) -> bool:
    return field.strip().lower() in _BLANKS


def is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field)) and not _DOTTED_DATE.fullmatch(field)


def decimal_marks(fields: Iterable[str]) -> set[str]:
    """Return the marks that some field uses in a way that only a decimal mark can be used."""
    marks = set()
    for field in map(str.strip, fields):
        last = field[max(field.rfind("."), field.rfind(","), 0) :][:1]
        if (
            last in _GROUPED
            and last not in marks
            and is_number(field)
            and not _GROUPED[last].fullmatch(field)
        ):
            marks.add(last)
    return marks


def mark_for(fields: Sequence[str], in_table: set[str], separator: str) -> str:
    """Return a column's decimal mark. `in_table` is what `decimal_marks` found in all columns."""
    if own := decimal_marks(fields):
        return max(own, key=lambda mark: sum(mark in field for field in fields))
    if len(in_table) == 1:
        mark = next(iter(in_table))
    else:
        mark = (
            ","
            if separator == ";" and not in_table and any("," in field for field in fields)
            else "."
        )
    doubtful = "." if mark == "," else "," if in_table != {"."} else ""
    for position, field in enumerate(fields if doubtful else ()):
        if doubtful in field and is_number(field.strip()):
            raise Unreadable(
                position,
                f"where {doubtful!r} could mark decimals or thousands. Write plain numbers",
            )
    return mark


def to_numbers(fields: Sequence[str], mark: str) -> Floats:
    """Return the fields as numbers, with NaN for blanks."""
    other = "," if mark == "." else "."
    joined = "".join(fields)
    if other not in joined and "_" not in joined:
        try:
            return np.array([field.replace(mark, ".") or "nan" for field in fields], dtype=float)
        except ValueError:
            pass
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}([\{other}'’\s]\d{{3}})+(\{mark}\d*)?")
    uses_groups = mark == "." or any(mark in field and other in field for field in fields)
    values = np.full(len(fields), np.nan)
    for position, field in enumerate(fields):
        if is_blank(field):
            continue
        text = field.strip().replace("−", "-")
        if grouped.fullmatch(text) and (uses_groups or other not in text):
            text = re.sub(rf"[\{other}'’\s]", "", text)
        if other in text and is_number(text):
            raise Unreadable(
                position, f"and other rows mark decimals with {mark!r}. Use one decimal mark"
            )
        try:
            values[position] = float(
                text.replace(mark, ".").lower().replace("d", "e") if is_number(text) else "?"
            )
        except ValueError:
            raise Unreadable(
                position, "which is not a number. Mend it, or leave it empty"
            ) from None
    return values


def looks_like_date(field: str) -> bool:
    return bool(
        _DAY_AND_MONTH.fullmatch(field)
        or re.fullmatch(r"\d{4}[-/]\d\d|\d{4}([-/.])\d\d?\1\d\d?([ T].*)?|\d{8}T.*", field)
        or (
            _MONTH.search(field)
            and re.search(r"\d\d", field)
            and not re.search(r"[a-z]{4}", _MONTH.sub("", field))
        )
    )


def zone_of(fields: Sequence[str]) -> dict[str, str]:
    """Return the attribute that names the times' zone, if they state one."""
    found = {i: _OFFSET.search(field) for i, field in enumerate(fields) if not is_blank(field)}
    offsets = {match[1] for match in found.values() if match}
    if not offsets:
        return {}
    for position, match in found.items():
        if not match:
            raise Unreadable(position, "and other rows state a zone. Give one to all, or none")
    digits = offsets.pop().replace(":", "").ljust(5, "0")
    is_one = not offsets and digits[1:].isdigit() and int(digits[1:]) > 0
    return {ZONE: f"UTC{digits[:3]}:{digits[3:]}" if is_one else "UTC"}


def to_dates(fields: Sequence[str]) -> Any:
    """Return the fields as dates in UTC, with NaT for blanks."""
    texts = [None if is_blank(field) else field.strip() for field in fields]
    short = {
        i: match
        for i, text in enumerate(texts)
        if text and (match := _DAY_AND_MONTH.fullmatch(text))
    }
    day_first = any(int(match[1]) > 12 or match[2] == "." for match in short.values())
    month_first = any(int(match[3]) > 12 for match in short.values())
    for position, match in short.items():
        if day_first == month_first and match[1] != match[3]:
            raise Unreadable(
                position,
                "where either the day or the month could come first. Write dates as 2001-12-31",
            )
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        texts[position] = f"{match[4]}-{int(month):02}-{int(day):02}{match[5]}"
    for position, text in enumerate(texts):
        if text and not re.search(r"\d{4}", text):
            raise Unreadable(
                position, "which has no year of four digits. Write dates as 2001-12-31"
            )
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(
            pd.Series(texts, dtype=object), format="ISO8601", errors="coerce", utc=True
        )
        if (failed := dates.isna() & pd.notna(np.array(texts))).any():
            dates = pd.to_datetime(
                pd.Series(texts, dtype=object), format="mixed", errors="coerce", utc=True
            )
            failed = dates.isna() & pd.notna(np.array(texts))
    if failed.any():
        raise Unreadable(int(np.argmax(failed)), "which is not a date. Write dates as 2001-12-31")
    return dates.dt.tz_convert(None).to_numpy()


def packed_dates(name: str, values: Any) -> Any:
    """Return a column that is named as dates and holds numbers such as 19580329 as dates."""
    if not re.search(r"date|time|day|yyyymmdd", name.lower()) or values.dtype.kind not in "fiu":
        return values
    known = values[~np.isnan(values)]
    if not len(known) or known.min() < 1500_01_01 or known.max() > 2500_12_31 or (known % 1).any():
        return values
    year, rest = np.divmod(values, 10_000)
    fields: Any = {"year": year, "month": rest // 100, "day": rest % 100}
    dates = pd.to_datetime(pd.DataFrame(fields), errors="coerce")
    return dates.to_numpy() if dates.notna().sum() == len(known) else values
