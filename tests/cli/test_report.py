"""What the report says, and how a real browser shows it."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpipe
from hpipe.cli.report.verdicts import check_of, sentences, verdicts_of
from hpipe.pipeline.observations import store_of
from tests.examples import MODEL

MARKUP = '<img src="x" onerror=alert(1)></style>$^'
#: Clicks each step's button in a frame of some width, and writes down what is to be seen.
PROBE = """<iframe width="{width}" height="800" srcdoc="{report}" onload="look(this)"></iframe>
<script>
function look(frame) {{
  const page = frame.contentDocument, root = page.documentElement;
  const shown = what => [...page.querySelectorAll(what)].filter(one => one.offsetParent);
  const steps = shown(".steps label").map(label => {{
    label.click();
    return shown(".step figcaption").map(one => one.textContent);
  }});
  document.body.textContent = JSON.stringify({{
    steps,
    title: page.querySelector("h1").textContent,
    overflow: root.scrollWidth - root.clientWidth,
    broken: [...page.images].filter(one => !one.naturalWidth).length,
    fetched: frame.contentWindow.performance.getEntriesByType("resource").length,
    maps: shown(".step img").map(one => one.getBoundingClientRect().toJSON()),
    findings: page.querySelector(".findings").getBoundingClientRect().top,
  }});
}}
</script>"""


def said_of(rng, errors):
    x, y = rng.random((2, 4000))
    truth = 9 * np.sin(5 * x)
    columns = {"observed": truth + errors(x), "prediction": truth, "sd": np.ones(4000)}
    validated = xr.Dataset({k: ("site", one) for k, one in {**columns, "x": x, "y": y}.items()})
    check = check_of(validated.set_coords(["x", "y"]), {})
    manifest = store_of(hpipe.prepare((rng.random((9, 2)), rng.random(9)))).manifest
    return sentences(check, verdicts_of(check, manifest), MODEL, manifest)


def test_true_error_bars_need_no_advice(rng):
    said = said_of(rng, lambda x: rng.normal(size=len(x)))
    assert said["Error bars"].startswith("They hold:") and "What to try" not in said
    assert float(re.search(r"RMSE\) is ([\d.]+),", said["Predictions"])[1]) == pytest.approx(
        1, 0.05
    )


@pytest.mark.parametrize(
    ("errors", "finding", "remedy"),
    [
        (lambda rng, x: rng.normal(0, 1.3, len(x)), "too narrow", "matern+matern"),
        (lambda rng, x: rng.normal(0, 0.7, len(x)), "too wide", "matern+matern"),
        (lambda rng, x: rng.normal(0, 0.4 + x), "uneven", "--varying"),
        (lambda rng, x: 0.6 * rng.standard_t(3, len(x)), "too common", "student-t"),
    ],
)
def test_each_fault_is_named_with_its_remedy(rng, errors, finding, remedy):
    said = said_of(rng, lambda x: errors(rng, x))
    assert finding in said["Error bars"] and remedy in said["What to try"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hpipe.HpipeWarning")
def test_a_browser_steps_through_a_cube_on_a_laptop_and_a_phone(run, rng, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("there is no chromium on the PATH")
    days = pd.date_range("2024-03-01", periods=3)
    coords = {"time": days, "lat": np.arange(50.0, 58), "lon": np.arange(-9.0, 3)}
    cube = xr.DataArray(rng.normal(size=(3, 8, 12)), coords, name="v", attrs={"units": MARKUP})
    (cube + 3 * np.sin(cube.lon / 2)).assign_attrs(cube.attrs).rename("v").to_netcdf("cube.nc")
    Path("w.toml").write_text(
        f"title = '{MARKUP}'\nsteps = ['fit', 'krige']\nmodel.kernel = 'exponential'\n"
        "source = { path = 'cube.nc', replicates = 'time' }\noutputs.format = 'tif'"
    )
    run("run w.toml --out out")
    report = html.escape(Path("out/report.html").read_text("utf-8"))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for width in (1280, 360):
        (probe := tmp_path / "probe.html").write_text(
            '<meta charset="utf-8">' + PROBE.format(width=width, report=report), "utf-8"
        )
        line = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", probe.as_uri()]
        dom = subprocess.run(line, capture_output=True, text=True, timeout=120, check=True).stdout
        seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.S)[1]))
        assert seen["title"] == MARKUP
        assert (seen["overflow"], seen["broken"], seen["fetched"]) == (0, 0, 0)
        assert seen["steps"] == [
            [
                f"{name}, time = {day:%Y-%m-%d}"
                for name in ("Data", "Prediction", "Standard deviation")
            ]
            for day in days
        ]
        assert all(one["width"] > 250 and one["bottom"] < seen["findings"] for one in seen["maps"])
        assert len({one["top"] for one in seen["maps"]}) == (1 if width == 1280 else 3)
