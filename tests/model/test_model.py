import contextlib
import dataclasses
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpipe
from tests.examples import KERNELS, MODEL, TURNED_SUM

positive = st.none() | st.floats(1e-30, 1e30)


@pytest.mark.parametrize("kernel", [*KERNELS, TURNED_SUM, hpipe.Matern(anisotropic=True)], ids=repr)
def test_every_kernel_saves_prints_and_compares(kernel, tmp_path):
    model = hpipe.Model(kernel, 0.1, "linear", log_sd={"b": None, "a": 0.5})
    model.save(tmp_path / "m.json")
    assert {
        hpipe.Model.load(tmp_path / "m.json"),
        eval(repr(model), {n: getattr(hpipe, n) for n in hpipe.__all__}),
    } == {model}
    assert model != dataclasses.replace(model, nugget=0.2)


@given(
    variance=positive,
    ranges=positive | st.tuples(positive, positive),
    nugget=positive,
    mean=st.floats(-1e9, 1e9),
)
def test_numbers_survive_a_file_exactly(tmp_path_factory, variance, ranges, nugget, mean):
    model, path = (
        hpipe.Model(hpipe.Matern(variance, ranges), nugget, mean),
        tmp_path_factory.mktemp("m") / "m.json",
    )
    model.save(path)
    assert hpipe.Model.load(path) == model


def test_models_are_immutable_and_hold_plain_numbers():
    assert hpipe.Matern(np.float32(2), np.array([1, 2]), np.int64(1)) == hpipe.Matern(
        2.0, (1.0, 2.0), 1.0
    )
    with pytest.raises(AttributeError):
        MODEL.nugget = 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"kernel": {"type": "matern", "rnage": 1}}', "Did you mean 'range'"),
        ('{"kernel": "mattern"}', "Did you mean 'matern'"),
        ('{"kernel": "matern", "nuget": 1}', "Did you mean 'nugget'"),
        ('{"kernel": "matern", "nugget": 1, "nugget": 2}', "given twice"),
        ('{"kernel": "matern", "nugget": "0,1"}', "finite number"),
        ('{"kernel": "matern", "version": 99}', "Upgrade"),
        ('{"kernel": "matern",}', "not JSON"),
        ("[1]", "not an hpipe model"),
        ("{}", "no kernel.*multi-matern"),
        ('{"kernel": "matern", "family": {"name": "gamma"}}', "Give its name as 'type'"),
    ],
)
def test_mistakes_in_a_file(text, message, tmp_path):
    (tmp_path / "m.json").write_text(text)
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.Model.load(tmp_path / "m.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_encodings(encoding, tmp_path):
    (tmp_path / "m.json").write_bytes(
        json.dumps({"kernel": "Matérn"}, ensure_ascii=False, indent=1)
        .replace("\n", "\r\n")
        .encode(encoding)
    )
    guessed = pytest.warns(hpipe.HpipeWarning, match="Latin-1")
    with guessed if encoding == "latin-1" else contextlib.nullcontext():
        assert hpipe.Model.load(tmp_path / "m.json") == hpipe.Model(hpipe.Matern())


def test_saving_spares_other_files(tmp_path):
    (tmp_path / "notes.json").write_text("mine")
    with pytest.raises(hpipe.HpipeError, match="not a model"):
        MODEL.save(tmp_path / "notes.json")
    assert (tmp_path / "notes.json").read_text() == "mine"
