"""Each page's examples run in order, in one folder.

A `python` block is executed, a `toml` block is saved under the name in its first line, and the
`hpipe` lines of a `console` block are run. Other blocks need things that tests do not have.
"""

import re
import shlex
from pathlib import Path

import pytest

import hpipe
from hpipe.cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks_of(page):
    return re.findall(r"^```(python|toml|console)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(blocks_of, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for kind, text in blocks_of(page):
        if kind == "python":
            exec(compile(text, page.name, "exec"), names)
        elif kind == "toml":
            Path(text.split()[1]).write_text(text, "utf-8")
        for line in text.splitlines() if kind == "console" else ():
            assert main(shlex.split(line.removeprefix("hpipe "), comments=True)) == 0, line


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    names = [*hpipe.__all__, *(f"plots.{name}" for name in hpipe.plots.__all__)]
    assert [name for name in names if f"`{name}" not in text] == []


def test_the_changelog_and_the_citation_have_this_version():
    assert f"\n## {hpipe.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert f"\nversion: {hpipe.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
