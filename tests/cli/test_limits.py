"""Slips of scale are refused by name, and no model file or workflow ends in a traceback."""

import contextlib
import itertools
import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpipe
from hpipe.cli.workflow import read_workflow
from tests.examples import MODEL

WORKFLOW = 'source.path = "rain.csv"\nmodel.path = "model.json"\n'


def test_commands_and_workflows_name_the_size(run):
    pair, wide = "store.zarr model.json", "--over range=0.1:1:100000 --over nugget=0.1:1:100000"
    for line, size in {
        f"sweep {pair} --over range=0.1:1:10000000000": "10,000,000,000 values",
        f"sweep {pair} --over range=0.1:1:1e12": "1,000,000,000,000 values",
        f"sweep {pair} {wide}": "10,000,000,000 models",
        f"simulate {pair} --draws 10000000000 --out o.nc": "10,000,000,000",
        f"simulate {pair} --draws {10**400} --out o.nc": "1e400",
        f"simulate {pair} --draws 1000000 --at x=0:1:1e-3,y=0:1:1e-3 --out o.nc": "1,000,000 draws",
        f"mcmc {pair} --chains 100000 --out o.nc": "100,000",
        f"mcmc {pair} --chains 1000 --draws 1000000 --out o.nc": "1,000,300,000 steps",
        f"validate {pair} --blocks 0.1 --folds 10000000": "10,000,000",
        f"validate {pair} --blocks 1e-200": "1e200 blocks",
        f"loglik {pair} --workers 100000": "100000",
    }.items():
        assert size in run(line, 2), line
    for step, table, size in [
        ("simulate", "draws = 10_000_000_000", "10,000,000,000"),
        ("gibbs", 'ranges = "0.1:1:100000"', "100,000 ranges"),
        ("gibbs", "thin = 100000\ndraws = 100000", "10,000,000,001 steps"),
        ("sweep", 'over = { range = "1:2:2000", nugget = "1:2:2000" }', "4,000,000 models"),
    ]:
        Path("w.toml").write_text(f'steps = ["{step}"]\n{WORKFLOW}[{step}]\n{table}')
        assert size in run("run w.toml", 2) and not Path("out").exists()


def test_calls_name_the_size(rng):
    obs = hpipe.prepare((rng.random((9, 2)), rng.random(9)), coords=["x", "y"])
    for call in (
        lambda: hpipe.sweep(MODEL, obs, over={"range": range(1, 10**10 + 1)}),
        lambda: hpipe.sweep(itertools.repeat(MODEL, 10**10), obs),
        lambda: hpipe.simulate(MODEL, None, given=obs, draws=10**10),
        lambda: hpipe.mcmc(MODEL, obs, warmup=1e10),
        lambda: hpipe.hodlr_matrix(max, 10**10),
        lambda: hpipe.average(MODEL, obs, hpipe.grid(x=(0, 1, 1e-5), y=(0, 1, 1e-5))),
        lambda: hpipe.gibbs(MODEL, obs, chains=10**10),
    ):
        with pytest.raises(hpipe.HpipeError, match="10,000,000,000"):
            call()
    with pytest.raises(hpipe.HpipeError, match="1,000,001 or more"):
        hpipe.sweep(itertools.repeat(MODEL), obs)


@pytest.mark.parametrize("depth", [400, 100_000])
def test_deep_nesting_is_refused(run, depth):
    deep = "[" * depth + "]" * depth
    Path("deep.json").write_text(f'{{"kernel": {deep}}}')
    assert "nested" in run("loglik store.zarr deep.json", 2)
    assert "already exists" in run("fit store.zarr --out deep.json", 2)
    for text in (f"steps = {deep}", "a." * depth + "a = 1"):
        Path("w.toml").write_text(text)
        assert "nested" in run("run w.toml", 2)
    Path("ledger").mkdir()
    Path("ledger/hpipe-ledger.json").write_text(deep)
    with pytest.raises(hpipe.HpipeError, match="damaged"):
        hpipe.sweep([MODEL], hpipe.open("store.zarr"), store="ledger")
    Path("store.zarr/zarr.json").write_text(deep)
    assert "manifest" in run("info store.zarr", 2)


MODEL_DOCUMENT = {
    "version": 1,
    "kernel": [
        {"type": "matern", "variance": 1.0, "range": [0.3, 0.1], "nu": 1.5, "angle": 30.0},
        {"type": "fic", "kernel": {"type": "wendland", "q": 1}, "points": [[0.0, 1.0]]},
    ],
    "nugget": 0.05,
    "mean": "constant",
    "log_sd": {"height": 0.1},
}
WORKFLOW_DOCUMENT = {
    "version": 1,
    "steps": ["fit", "krige", "validate", "sweep", "gibbs"],
    "source": {"path": "a.csv", "method": {"type": "separators", "width": 2, "cap": 64}},
    "model": MODEL_DOCUMENT,
    "targets": {"grid": {"x": [0, 1, 0.5]}},
    "outputs": {"directory": "out", "format": "nc"},
    "krige": {"within": "a.gpkg"},
    "validate": {"blocks": 0.1, "folds": 3, "seed": 1},
    "sweep": {"over": {"range": "1:2:3", "nugget": [1, 2]}},
    "gibbs": {"priors": {"range": {"type": "gamma", "a": 2}}, "ranges": [1, 2], "draws": 5},
}
WORDS = ["", "type", "path", "fic", "matern", "1:2:x", "0:1:3:log", "~nobody/a", "\0", "test", "é"]
VALUES = st.recursive(
    st.sampled_from([*WORDS, True, 0, -1, 3, 0.5, 1e308, 10**400, float("nan"), float("inf")]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(WORDS), inner, max_size=2)
    ),
    max_leaves=4,
)


def places(node):
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    return [place for key in keys for place in [(node, key), *places(node[key])]]


@st.composite
def altered(draw, document):
    document = json.loads(json.dumps(document))
    holder, key = draw(st.sampled_from(places(document)))
    holder[key] = draw(VALUES)
    return document


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml(key)} = {toml(one)}" for key, one in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value)


@settings(max_examples=150)
@given(altered(MODEL_DOCUMENT).map(json.dumps).map(str.encode) | st.binary(max_size=20))
def test_any_model_file_gives_a_model_or_a_message(tmp_path, content):
    (tmp_path / "m.json").write_bytes(content)
    with contextlib.suppress(hpipe.HpipeError, hpipe.HpipeWarning):
        model = hpipe.Model.load(tmp_path / "m.json")
        model.save(tmp_path / "again.json", overwrite=True)
        assert repr(hpipe.Model.load(tmp_path / "again.json")) == repr(model)


@settings(max_examples=200)
@given(altered(WORKFLOW_DOCUMENT))
def test_any_workflow_gives_its_steps_or_a_message(tmp_path, document):
    (tmp_path / "w.toml").write_text("\n".join(f"{k} = {toml(v)}" for k, v in document.items()))
    with contextlib.suppress(hpipe.HpipeError):
        assert list(read_workflow(str(tmp_path / "w.toml")).steps) == document["steps"]
