"""Spreadsheets. A sheet is read as a table of text would be."""

from __future__ import annotations

import datetime
from typing import Any

import python_calamine
import xarray as xr

from hpipe.errors import DataError
from hpipe.readers.cf.groups import pick
from hpipe.readers.coordinates import is_usual_name
from hpipe.readers.formats.columns import table_of
from hpipe.readers.formats.text import columns_of
from hpipe.readers.formats.text_layout import SAMPLE_LINES, Layout, headed
from hpipe.readers.paths import on_disk

Rows = dict[int, list[str]]


def read(path: str, value: str | None) -> xr.Dataset:
    sheets, layouts, faults = _sheets(path), dict[str, Layout](), []
    for name, rows in sheets.items():
        top = {line: rows[line] for line in list(rows)[:SAMPLE_LINES]}
        try:
            layouts[name] = headed(f"sheet {name} of {path}", ",", top)
        except DataError as error:  # such as a sheet of notes
            faults.append(error)
    if faults and not layouts:
        raise faults[0]
    names = {name: layout.names for name, layout in layouts.items()}
    placed = {name: row for name, row in names.items() if any(map(is_usual_name, row))}
    name, renaming = pick(placed if placed and value is None else names, value, "sheet", path)
    layout, width = layouts[name], len(names[name])
    rows = {line: row[:width] for line, row in sheets[name].items() if line > layout.skipped}
    batches = [(list(rows.values()), list(rows))] if rows else []
    columns = columns_of(batches, layout, f"sheet {name} of {path}")
    return table_of(columns).rename_vars(renaming)


def _sheets(path: str) -> dict[str, Rows]:
    """Return the rows that hold anything, by their numbers, without the empty columns."""
    sheets = {}
    with on_disk(path) as local, local.open("rb") as file:
        book = python_calamine.CalamineWorkbook.from_filelike(file)
        for name in book.sheet_names:
            cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            rows = [[_text(cell) for cell in row] for row in cells]
            used = [i for i, column in enumerate(zip(*rows, strict=True)) if any(column)]
            if used:
                sheets[name] = {
                    line: [row[i] for i in used] for line, row in enumerate(rows, 1) if any(row)
                }
    return sheets


def _text(cell: Any) -> str:
    if isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer()):
        return str(int(cell))
    if isinstance(cell, float) and repr(cell)[-4:-3] == "." and "e" not in repr(cell):
        return f"{cell!r}0"  # with three decimals, the point could mark thousands
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell).strip()
