import csv
import datetime
import decimal
from lzma import LZMAError
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import hpipe
from hpipe.readers.files import as_dataset
from hpipe.readers.formats import parquet

DAYS = np.array(["2021-03-01", "2021-03-02"], "datetime64[s]")
ZONED = pd.DatetimeIndex(DAYS, tz="UTC").tz_convert("Europe/Berlin")
TYPES = {
    "decimals": ([decimal.Decimal("1.25"), None], np.array([1.25, np.nan]), {}),
    "integers": (pd.array([2**60 + 1, 2], "Int64"), np.array([2**60 + 1, 2]), {}),
    "nullable": (pd.array([1, None], "Int64"), np.array([1, np.nan]), {}),
    "flags": (pd.array([None, True], "boolean"), np.array([np.nan, 1]), {}),
    "arrow": (pd.array([1.5, None], "float64[pyarrow]"), np.array([1.5, np.nan]), {}),
    "dates": ([datetime.date(2021, 3, 1), datetime.date(2021, 3, 2)], DAYS, {}),
    "periods": (pd.period_range("2021-03-01", periods=2), DAYS, {}),
    "zoned": (ZONED, DAYS, {"hpipe_zone": "Europe/Berlin"}),
    "offsets": (ZONED.astype(str), DAYS, {"hpipe_zone": "UTC+01:00"}),
    "classes": (pd.Categorical(["1", "2"]), np.array(["1", "2"], object), {"hpipe_classes": 1}),
}


@pytest.mark.parametrize("route", ["frame", "parquet", "long parquet"])
def test_every_type_of_column_is_read(route, monkeypatch):
    source = pd.DataFrame({name: column for name, (column, _, _) in TYPES.items()})
    source["nested"] = [[1], [2, 3]]
    if route != "frame":
        monkeypatch.setattr(parquet, "_ROWS_AT_ONCE", 0 if "long" in route else 100)
        source.to_parquet(source := "a.parquet", row_group_size=1)
    found = as_dataset(source)
    assert list(found) == list(TYPES)
    for name, (_, values, attrs) in TYPES.items():
        assert (name, found[name].dtype.kind, found[name].attrs) == (name, values.dtype.kind, attrs)
        assert_array_equal(found[name], values)


def test_a_folder_of_parquet_parts_is_one_table(table):
    table.assign(year=np.repeat([2020, 2021], 6)).to_parquet("parts", partition_cols=["year"])
    Path("parts/_SUCCESS").touch()
    found = as_dataset("parts")
    assert_array_equal([found.v, found.year], [table.v, np.repeat([2020, 2021], 6)])
    Path("empty").mkdir()
    with pytest.raises(hpipe.HpipeError, match="is a folder"):
        as_dataset("empty")


def test_whole_numbers_in_text_are_integers_and_long_codes_keep_their_digits():
    Path("a.csv").write_text("id,v,code\n9021,1.0,12345678901234567891\n23,2.0,1\n")
    found = as_dataset("a.csv")
    assert [one.dtype.kind for one in found.values()] == ["i", "f", "O"]
    assert found.code[0] == "12345678901234567891"


@pytest.mark.parametrize("label", ["Total", ""])
def test_a_row_of_totals_is_refused(label, table):
    table.loc[12] = table.sum() * (1.1 if label else 1)
    table.assign(name=[*"abcdefghijkl", label]).to_csv("a.csv", index=False)
    with pytest.raises(hpipe.HpipeError, match=r"Line 14 .* totals"):
        as_dataset("a.csv")


def test_a_name_is_one_name_however_it_was_encoded():
    rows = ["name,v,\nK\u00f6ln,1,\nKo\u0308ln,2,\n".encode(), b"K\xf6ln,3,\n"]
    Path("a.csv").write_bytes(b"".join(rows))
    found = as_dataset("a.csv")
    assert list(found) == ["name", "v"] and list(found["name"].values) == ["K\u00f6ln"] * 3


def test_a_very_long_field_does_no_harm(table):
    limit = csv.field_size_limit()
    table.assign(outline=["10.5 50.5, " * 20_000, *"a" * 11]).to_csv("a.csv", index=False)
    assert_array_equal(as_dataset("a.csv").v, table.v)
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize(("fields", "limit"), [(9_000_000, "16,000,000"), (200_000, "100,000")])
def test_one_endless_line_is_refused_at_a_stated_limit(fields, limit):
    Path("a.csv").write_text("1," * fields)
    with pytest.raises(hpipe.HpipeError, match=f"Line 1 .* {limit}"):
        as_dataset("a.csv")


PIECES = ["x", "time", "v", "1", "-2.5", "3,5", "1e999", "007", "NA", "2001-02-03", "1/2/2003", "²"]
PIECES += ["20010230", "9999-12-31T25:00+01", "1 May 0001", '"', "#", "{}", "\ufeff", "\r", " ", ""]
ROWS = st.lists(st.lists(st.sampled_from(PIECES) | st.text(max_size=3), max_size=3), max_size=6)


@given(
    st.binary(max_size=40)
    | st.builds(
        lambda head, rows, mark: "\n".join(map(mark.join, [*head, *rows])).encode(),
        st.sampled_from([[], [["x", "time"]], [["a"], ["2"], ["x"], ["v"]]]),
        ROWS | st.lists(st.tuples(st.just("1"), st.sampled_from(PIECES)), max_size=4),
        st.sampled_from(",;\t "),
    )
)
@settings(max_examples=400)
def test_any_bytes_give_a_table_or_a_refusal(raw):
    """Beneath the text parser, only unpacking and decoding may fail."""
    Path("a.csv").write_bytes(raw)
    try:
        found = as_dataset("a.csv")
    except hpipe.HpipeError as error:
        causes = EOFError | OSError | UnicodeError | LZMAError | None
        assert "as a table of text" not in str(error) or isinstance(error.__cause__, causes)
    else:
        assert len(found.dims) == 1


def test_the_value_picks_the_sheet_and_the_header_is_found(table):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    other, sheet = book.create_sheet("cars"), book.create_sheet("wells")
    for row in (["mpg", "v"], [21, 1]):
        other.append(row)
    for row in (["Survey of 2021"], [], [*table, "day"]):
        sheet.append([None, *row])
    for row in table.values.tolist():
        sheet.append([None, *row, datetime.date(2021, 3, 1)])
    book.save("a.xlsx")
    for value in (None, "lat", "wells/v"):
        found = as_dataset("a.xlsx", value)
        assert_array_equal(found.lon, table.lon)
        assert (found.day == DAYS[0]).all()
    with pytest.raises(hpipe.HpipeError, match="cars/v, wells/v"):
        as_dataset("a.xlsx", "v")
