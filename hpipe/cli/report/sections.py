"""What the report says, in order: the map and the findings first, and then the details."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr

import hpipe
from hpipe import plots
from hpipe.cli.fits import Fitted
from hpipe.cli.report import models, page
from hpipe.cli.report.verdicts import Check, Verdict, check_of, sentences, verdicts_of
from hpipe.errors import HpipeError, HpipeWarning
from hpipe.files import write_text
from hpipe.model.model import Model
from hpipe.model.printing import figure
from hpipe.pipeline.observations import Observations, store_of
from hpipe.pipeline.predict.observed import observed
from hpipe.plots import fields, layers, maps
from hpipe.plots.figure import Figure
from hpipe.plots.frames import FLAT

_MOST_STEPS = 12
#: A workflow with no validation is checked for its report, if it has at most so many values.
_MOST_CHECKED = 500_000
_CAPTIONS = {"sd": "Standard deviation", "filled": "Filled", "simulation": "A draw"}
_UNCHECKED = 'They have not been checked. Add "validate" to the steps of the workflow.'


@dataclass
class Results:
    """What a workflow's steps leave for its report."""

    obs: Observations
    model: Model | None = None
    fitted: Fitted | None = None
    check: Check | None = None
    #: By title: what reads each map, and a note. The first opens the report; None is the data.
    maps: dict[str, tuple[Callable[[], xr.Dataset] | None, str]] = field(default_factory=dict)
    #: What draws a function that was sampled, by caption.
    function: dict[str, Callable[[], Figure]] = field(default_factory=dict)
    #: By title: the text of each further analysis, and what draws its pictures, by caption.
    analyses: dict[str, tuple[str, dict[str, Callable[[], Figure]]]] = field(default_factory=dict)


def write_report(title: str, results: Results, path: Path) -> dict[str, str]:
    """Write the report, and return its findings by topic."""
    obs, manifest = results.obs, store_of(results.obs).manifest
    with warnings.catch_warnings(action="ignore", category=HpipeWarning):  # the steps gave them
        findings, verdicts = _findings(results)
        drawn = [_map(results, i, *one) for i, one in enumerate(results.maps.values())]
        pieces = [
            page.paragraph(_subtitle(obs)),
            drawn[0] if drawn else _map(results, 0, None, ""),
            *(page.picture(*one) for one in results.function.items()),
            page.findings(findings),
            *_parameters(results),
            *(
                page.heading(name) + html
                for name, html in [*zip(results.maps, drawn, strict=True)][1:]
            ),
            *_validation(verdicts),
        ]
        for name, (text, pictures) in results.analyses.items():
            pieces += [page.heading(name), page.verbatim(text)]
            pieces += [page.picture(*one) for one in pictures.items()]
        facts = {name: one for name, one in obs._facts().items() if name != "store"}
        pieces += [page.heading("The observations"), page.table(facts.items())]
        if isinstance(manifest.method, hpipe.Separators | hpipe.ChenStein):
            pieces.append(page.picture("How the sites were divided", lambda: plots.tree(obs)))
    write_text(path, page.document(title, pieces))
    return findings


def _subtitle(obs: Observations) -> str:
    manifest = store_of(obs).manifest
    naming, geometry = manifest.naming, manifest.header.geometry
    what = models.listed(geometry.kinds.variables) or obs._facts()["value"]
    steps = f", at each of {obs.n_replicates:,} steps of {naming.replicates}"
    where = f"{obs.n_sites:,} observations over {models.listed(geometry.axes)}"
    return f"{what}: {where}{steps * bool(naming.replicates)}."


def _findings(results: Results) -> tuple[dict[str, str], list[Verdict]]:
    obs, model, check = results.obs, results.model, results.check
    manifest = store_of(obs).manifest
    if model is None:
        return {}, []
    record = results.fitted.record if results.fitted else None
    found = {"Model": models.in_words(model, manifest, record)}
    try:
        if check is None and obs.n_sites * obs.n_replicates <= _MOST_CHECKED:
            check = check_of(hpipe.cross_validate(model, obs).compute(), {})
        verdicts = verdicts_of(check, manifest) if check else []
    except HpipeError as error:
        return found | {"Error bars": f"They could not be checked. {error}"}, []
    if not (check and verdicts):
        return found | {"Error bars": _UNCHECKED}, []
    return found | sentences(check, verdicts, model, manifest), verdicts


def _map(results: Results, number: int, read: Callable[[], xr.Dataset] | None, note: str) -> str:
    """Return a result step by step, with the data if it comes first, or else the data alone."""
    try:
        data = None if number else observed(store_of(results.obs))
        result, beside = (layers.shown_of(read()), data) if read else (data, None)
        assert result is not None
        rows = layers.rows_of(result, beside, _MOST_STEPS)
        if len(rows[0].main.placing.axes) == 1:
            return page.picture("", lambda: fields.curves(rows)) + page.paragraph(note)
        steps: dict[str, str] = {}
        for row, panels in zip(rows, maps.panels_of(rows), strict=True):
            pictures = [page.picture(_caption(one.name, row), one.alone) for one in panels]
            html = page.panels(pictures, panels[-1].frame.shape < FLAT)
            steps[row.step] = steps.get(row.step, "") + html
    except HpipeError as error:
        return page.no_picture(error)
    labelled = [(step.split(", ")[0].partition(" = ")[2], html) for step, html in steps.items()]
    return page.steps(f"map{number}", labelled) + page.paragraph(note)


def _caption(name: str, row: layers.Row) -> str:
    caption = _CAPTIONS.get(name, name if "[" in name else name[0].upper() + name[1:])
    return ", ".join(filter(None, [caption + f" of {row.variable}" * bool(row.variable), row.step]))


def _parameters(results: Results) -> Iterator[str]:
    if results.model is None:
        return
    record: dict[str, Any] = results.fitted.record if results.fitted else {}
    yield page.heading("Parameters")
    if record and "estimates" not in record:
        yield page.verbatim(str(results.fitted))
        return
    manifest = store_of(results.obs).manifest
    rows = models.parameter_rows(results.model, manifest, record.get("estimates", {}))
    yield page.table(rows, models.HEADS)
    yield page.paragraph("".join(f"{one[0].upper()}{one[1:]}. " for one in record.get("notes", ())))
    yield from (page.paragraph(text, "warning") for text in record.get("warnings", ()))
    if "comparison" in record:
        heads, *compared = record["comparison"]
        yield page.heading("The models that were compared") + page.table(compared, heads)


def _validation(verdicts: list[Verdict]) -> Iterator[str]:
    if not verdicts:
        return
    yield page.heading("Validation")
    names = [name for name in verdicts[0].scores if all(name in one.scores for one in verdicts)]
    rows = [
        [
            name,
            *(
                f"{one.scores[name]:,}" if name == "n" else figure(one.scores[name], 3)
                for one in verdicts
            ),
        ]
        for name in names
    ]
    yield page.table(rows, ["score", *(one.name or "value" for one in verdicts)])
    for one in verdicts:
        yield page.heading(one.name, 3)
        yield page.panels(
            page.picture(title, functools.partial(_alone, draw))
            for title, draw in one.errors.panels.items()
        )
        if one.errors.regions:
            yield page.paragraph(one.errors.regions.finding)


def _alone(draw: Callable[[Any], None]) -> Figure:
    found = Figure(4.4, 3.4)
    draw(found.subplots())
    return found
