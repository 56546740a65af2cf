"""Programs, commands and workflows written for the first release must keep working.

`interface.json` is the record of that release, commit 1a3c729. Never regenerate it: additions
pass as it is.
"""

import json
from pathlib import Path

import pytest

import hpipe
from hpipe.cli.workflow import read_workflow
from tests.examples import MODEL
from tests.promises import interface

RECORD = json.loads((Path(__file__).parent / "interface.json").read_text("utf-8"))
STEPS = [json.loads(listed)[0] for listed in RECORD["workflow"]["steps"]]


def check_signature(promised, now):
    """Old parameters keep their kind, default and place. New ones need not be given."""
    assert {name: now.get(name) for name in promised} == promised
    in_order = [name for name, (kind, _) in promised.items() if "POSITIONAL" in kind]
    assert list(now)[: len(in_order)] == in_order
    for name in now.keys() - promised.keys():
        kind, default = now[name]
        assert default is not None or kind.startswith("VAR_"), name


def test_a_star_import_gives_every_name():
    assert set(RECORD["__all__"]) <= set(hpipe.__all__)


@pytest.mark.parametrize("name", RECORD["signatures"])
def test_signatures(name):
    found = interface.callables()[name]
    if RECORD["signatures"][name] is None:
        assert issubclass(found, Exception)
    else:
        check_signature(RECORD["signatures"][name], interface.signature_of(found))


@pytest.fixture(scope="module")
def specimens():
    return interface.specimens()


@pytest.mark.parametrize("name", RECORD["members"])
def test_methods_and_attributes(name, specimens):
    for member, promised in RECORD["members"][name].items():
        assert hasattr(specimens[name], member), member
        if promised is not None:
            check_signature(promised, interface.signature_of(getattr(specimens[name], member)))


@pytest.mark.parametrize("name", RECORD["commands"])
def test_commands(name):
    promised, now = RECORD["commands"][name], interface.commands()[name]
    assert {key: now.get(key) for key in promised} == promised
    assert [key for key in now.keys() - promised.keys() if now[key]["required"]] == []


@pytest.mark.parametrize("key", RECORD["workflow"])
def test_workflow_keys(key, tmp_path):
    MODEL.save(tmp_path / "model.json")
    table = key.partition(".")[0]
    for value in RECORD["workflow"][key]:
        lines = {"source.path": '"rain.csv"', "steps": f'["{table if table in STEPS else "fit"}"]'}
        if key != "model.path":
            lines["model.kernel"] = '"matern"'
        lines[key] = value
        if "sweep" in lines["steps"]:
            lines.setdefault("sweep.over", "{ range = [1, 2] }")
        (tmp_path / "w.toml").write_text("".join(f"{k} = {v}\n" for k, v in lines.items()))
        assert set(json.loads(lines["steps"])) <= set(read_workflow(str(tmp_path / "w.toml")).steps)
