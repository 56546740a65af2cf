"""MkDocs hooks that add the pages which have their source outside docs/.

Those are the README, the changelog, the notebooks, the workflows, and a reference that is made
from the docstrings. Links that work in the repository are bent to work on the site.
"""

from __future__ import annotations

import inspect
import json
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import hpipe
from hpipe.adapters.accessor import Accessor

ROOT = Path(__file__).parents[1]
#: The page that stands for a path from the repository's root.
_PAGES = {
    "CHANGELOG.md": "changelog.md",
    "LICENSE": "licence.md",
    "CITATION.cff": "citation.md",
    "workflows": "workflows.md",
    "notebooks": "notebooks.md",
}
_ARGUMENT = re.compile(r"^(\w+(?:, \w+)*): (.*(?:\n    .*)*)", re.M)


def on_files(files: Files, config: Any) -> Files:
    for name, text in _pages():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    up = "" if page.file.src_uri in ("index.md", "changelog.md") else r"\.\./"
    return re.sub(rf"(?<=\]\(){up}(?!https?:|#)([^)]+)", lambda found: _link(found[1]), markdown)


def _link(path: str) -> str:
    """A path that leads nowhere is left for the strict build to refuse."""
    folder, _, name = path.partition("/")
    if folder == "docs":
        return name
    if folder == "notebooks" and name:
        return f"notebooks/{Path(name).stem}.md"
    if folder == "workflows" and name:
        return f"workflows.md#{name.replace('.', '')}"
    return _PAGES.get(path, path)


def _text(path: str | Path) -> str:
    return (ROOT / path).read_text("utf-8")


def _pages() -> Iterator[tuple[str, str]]:
    yield "index.md", _text("README.md")
    yield "changelog.md", _text("CHANGELOG.md")
    yield "licence.md", f"# Licence\n\n```text\n{_text('LICENSE')}```"
    yield "citation.md", f"# Citing hpipe\n\n```yaml\n{_text('CITATION.cff')}```"
    yield "reference.md", "\n\n".join(_reference())
    listed = ["# Notebooks", "Each is in the repository's folder `notebooks`, ready to run."]
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        yield f"notebooks/{path.stem}.md", (text := "\n\n".join(_notebook(path)))
        listed.append(f"- [{text.splitlines()[0].lstrip('# ')}](notebooks/{path.stem}.md)")
    yield "notebooks.md", "\n\n".join(listed)
    scripts = [
        f"## {path.name}\n\n```{path.suffix[1:]}\n{_text(path)}```"
        for kind in ("toml", "py")
        for path in sorted(ROOT.glob(f"workflows/*.{kind}"))
    ]
    yield "workflows.md", "\n\n".join(["# Workflows on real data", *scripts])


def _notebook(path: Path) -> Iterator[str]:
    for cell in json.loads(_text(path))["cells"]:
        source = "".join(cell["source"])
        yield f"```python\n{source}\n```" if cell["cell_type"] == "code" else source
        for output in cell.get("outputs", ()):
            data = {kind: "".join(one) for kind, one in output.get("data", {}).items()}
            if "image/png" in data:
                yield f'<img alt="" src="data:image/png;base64,{data["image/png"].strip()}">'
            else:
                yield f"```text\n{data.get('text/plain') or ''.join(output['text']).rstrip()}\n```"


def _reference() -> Iterator[str]:
    yield "# Every name\n\nThese are the docstrings. The [overview](api.md) groups them by use."
    named = {
        name: getattr(hpipe, name) for name in sorted([*hpipe.__all__, "Regressor"], key=str.lower)
    }
    named |= {f"plots.{name}": getattr(hpipe.plots, name) for name in hpipe.plots.__all__}
    for name, thing in {**named, "DataArray.hpipe": Accessor}.items():
        yield from _entry("##", name, thing)
        if thing is hpipe.Fit:
            yield from _fields(thing)
        for member, one in vars(thing).items() if inspect.isclass(thing) else ():
            if not member.startswith("_") and _is_documented(one):
                yield from _entry("###", f"{name}.{member}", getattr(thing, member))


def _is_documented(member: Any) -> bool:
    """Return whether this is a method of ours, or a property that describes itself."""
    if isinstance(member, property):
        return bool(member.__doc__)
    return inspect.isroutine(member) and getattr(member, "__module__", "").startswith("hpipe")


def _fields(kind: type) -> Iterator[str]:
    """Yield a dataclass's fields, each with the comment above it."""
    for comment, name in re.findall(
        r"((?:^    #: .*\n)*)^    (\w+): ", inspect.getsource(kind), re.M
    ):
        yield f"- **`{name}`** {_plain(' '.join(comment.replace('#:', '').split()))}"


def _entry(level: str, name: str, thing: Any) -> Iterator[str]:
    yield f"{level} {name}"
    is_made_for_users = thing in (hpipe.Fit, hpipe.Observations, hpipe.PointPredictor, Accessor)
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    if callable(thing) and not (is_made_for_users or is_error):
        bare = [
            one.replace(annotation=one.empty)
            for one in inspect.signature(thing).parameters.values()
            if one.name != "self"
        ]
        call = textwrap.fill(f"{name}{inspect.Signature(bare)}", 80, subsequent_indent="    ")
        yield f"```python\n{call}\n```"
    # A paragraph of "name: meaning" becomes a list, and a star in a formula is no emphasis.
    yield _ARGUMENT.sub(r"\n- **`\1`**: \2\n", _plain(inspect.getdoc(thing) or ""))


def _plain(text: str) -> str:
    return re.sub(
        r"`[^`]*`|([*<])", lambda found: f"&#{ord(found[1])};" if found[1] else found[0], text
    )
