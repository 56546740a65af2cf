import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import hpipe
from hpipe.readers.formats import columns
from hpipe.readers.formats import text as tables
from hpipe.readers.observed import read_observed

CLEAN = pd.DataFrame(
    {
        "station": ["Zürich", "Saint-Étienne, east", "=1+1", "#4", "Oslo"],
        "lon": [8.55, 4.39, -0.125, 12.0, 10.75],
        "lat": [47.37, 45.44, 51.507, 55.5, 59.91],
        "date": pd.to_datetime(
            ["2001-03-04", "2001-03-25", "2001-12-01", "2002-01-02", "2002-11-30"]
        ),
        "rain": [1234.5, 0.125, np.nan, 3.0, 1e-7],
    }
)


def read(path):
    sites = read_observed(path, value="rain", coords="lon,lat,date")
    return np.column_stack([variable.values for variable in (*sites.coordinates, sites.values)])


@given(
    style=st.sampled_from(
        [
            (",", "."),
            (";", ","),
            (";", "."),
            ("\t", "."),
            ("\t", ","),
            ("|", "."),
            (",", ","),
            (" ", "."),
        ]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "latin-1"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    dates=st.sampled_from(
        [
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%Y%m%d",
            "%d %b %Y",
            "%B %d, %Y",
            "%Y/%m/%d %H:%M",
            "%Y-%m-%dT%H:%M:%SZ",
        ]
    ),
    title=st.sampled_from(["", "Rain, 2001\n\n", "# from the archive\n", "Rain@@@@\n@@@@\n"]),
    blank=st.sampled_from(["", "NA", "#N/A"]),
    filler=st.sampled_from(["", "\n", "@@@@\n"]),
    padded=st.booleans(),
    packed=st.booleans(),
)
@settings(max_examples=250)
def test_every_way_of_saving_gives_the_same_numbers(
    tmp_path, style, encoding, ending, dates, title, blank, filler, padded, packed
):
    separator, mark = style
    blank = blank or "NA" * (separator == " ")
    lines = CLEAN.to_csv(
        sep=separator, decimal=mark, date_format=dates, na_rep=blank, index=False
    ).splitlines()
    if padded:
        lines = [
            line if '"' in line else line.replace(separator, f" {separator} ") + " "
            for line in lines
        ]
    text = (title + f"\n{filler}".join(lines) + f"\n{filler}").replace("@", separator)
    raw = text.replace("\n", ending).encode(encoding)
    (tmp_path / "rain.csv").write_bytes(gzip.compress(raw) if packed else raw)
    assert_array_equal(read(tmp_path / "rain.csv"), read(CLEAN))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,v\n1,2,3\n4,5,six\n7,8,9\n", "line 3 .* 'six', which is not a number"),
        ("x,y,v\n1,2,oops\n4,5,6\n7,8,9\n1,1,1\n", "line 2 .* 'oops'"),
        ("x,y,v,w\n1,2,3,1\n4,5,<6,1\n7,8,9,1\n", "which variable"),
        ("x,y,v\n1,2,3\n4,5,6,5\n7,8,9\n", "Line 3 .* 4 fields"),
        ("x,y,v\n1,2,3\n4,5,6\n7,8", "Line 4 .* 2 fields"),
        ("x,y,v\n1,2,3,5\n4,5,6,5\n7,8,9,5\n", "3 names, and the rows have 4"),
        ("1,2,3\n4,5,6\n", "no header"),
        ("x;y;v\n1;2;3,5\n4;5;6.25\n7;8;9,5\n", "line 3 .* one decimal mark"),
        ("x;y;v\n1,5;2;3.500\n4;5;6.250\n", "line 2 .* decimals or thousands"),
        ('x,y,v\n1,2,"3,500"\n4,5,"6,250"\n', "line 2 .* decimals or thousands"),
        ("date,v\n01/02/2001,3\n03/02/2001,4\n", "line 2 .* the day or the month"),
        ("date,v\n2001-02-01,3\n2001-02-30,4\n", "line 3 .* not a date"),
        ("date,v\n25/02/01,3\n26/02/01,4\n", "four digits"),
        ("x,x,v\n1,2,3\n", "more than one column"),
        ("lon,v\n1,2\n", "only one of"),
        ("x,y,v\n", "no rows"),
        ("", "empty"),
        ("PK\3\4\0\0\0\0", "spreadsheet"),
        ("lon,lat,v\n45,120,1\n46,121,2\n", "swapped"),
        ("x,y,v\n1,2,3\n4,5,-9999\n7,8,9\n", "--missing -9999"),
        ("x,y,v\n1,2,3\n4,5,1e31\n7,8,-99.9\n2,2,4\n", "--missing -99.9"),
        ("x,y,v\n1,2,3\n-999,5,4\n7,8,9\n", "'x' is -999"),
        ("x,y,time,v\n1,2,1,3\n1,2,2,4\n1,2,3,5\n", "--replicates time"),
    ],
)
def test_what_is_ambiguous_is_named(text, message, tmp_path):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.prepare(tmp_path / "table.csv")


def test_a_code_can_be_declared_missing_or_real():
    source = (np.arange(4.0), np.array([1.0, 2.0, np.float32(9.96921e36), -9999]))
    assert hpipe.prepare(source, missing=[-9999, 9.96921e36]).n_sites == 2
    assert hpipe.prepare(source, missing=[np.nan, 9.96921e36]).n_sites == 3
    assert hpipe.prepare((np.arange(4.0), [-10_500, -9999, 20, 999])).n_sites == 4


def test_units_thousands_and_geo_eas(tmp_path):
    (tmp_path / "units.csv").write_text(
        'lon,lat,rain\ndegrees_east,degrees_north,mm\n1.5,2,"1,250.5"\n3,4,7\n'
    )
    sites = read_observed(tmp_path / "units.csv")
    assert sites.values.attrs["units"] == "mm" and list(sites.values.values) == [1250.5, 7]
    (tmp_path / "ore.dat").write_text(
        "Ore\n3\nXlocation\nYlocation\nGrade in ppm\n1 2  .5\n3\t4 1.5D+1\n"
    )
    assert list(read_observed(tmp_path / "ore.dat").values.values) == [0.5, 15]


def test_long_files_stream_through_the_disk(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(tables, "_BATCH_FIELDS", 300)
    monkeypatch.setattr(columns, "_SPOOLED_BYTES", 1000)
    frame = pd.DataFrame(rng.random((1000, 3)), columns=["x", "y", "v"])
    frame.to_csv(tmp_path / "long.csv", index=False)
    assert_array_equal(read_observed(tmp_path / "long.csv").values, frame.v)
    assert hpipe.prepare(tmp_path / "long.csv").n_sites == 1000


def test_a_long_table_is_the_wide_array(rng):
    sites, values = rng.random((20, 2)), rng.random((20, 3))
    values[4, 1] = np.nan
    rows = [
        (f"s{i}", *sites[i], f"2001-0{j + 1}-15", values[i, j])
        for i in range(20)
        for j in range(3)
        if (i, j) != (4, 1)
    ]
    table = pd.DataFrame(rows, columns=["station", "x", "y", "time", "v"]).sample(
        frac=1, random_state=0
    )
    model, obs = (
        hpipe.Model(hpipe.Exponential(1.0, 0.3), 0.1),
        hpipe.prepare(table, replicates="time"),
    )
    assert hpipe.loglik(model, obs) == pytest.approx(
        hpipe.loglik(model, hpipe.prepare((sites, values))), rel=1e-12
    )
    assert set(hpipe.krige(model, obs).station.values) == set(table.station)
    february = hpipe.prepare(table, select={"time": "2001-02-15"})
    assert hpipe.loglik(model, february) == pytest.approx(
        hpipe.loglik(model, hpipe.prepare((sites, values[:, 1]))), rel=1e-12
    )


def test_results_keep_the_targets_names_and_index(rng):
    obs = hpipe.prepare((rng.random((9, 2)), rng.random(9)), geometry="sphere")
    targets = CLEAN.iloc[[3, 0, 2]]
    kriged = hpipe.krige(
        hpipe.Model(hpipe.Exponential(1.0, 50.0), 0.1), obs, targets
    ).to_dataframe()
    assert list(kriged.index) == [3, 0, 2] and list(kriged.station) == list(targets.station)
