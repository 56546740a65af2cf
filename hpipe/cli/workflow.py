"""Workflow files. Every key is checked before any work begins."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpipe import limits
from hpipe.cli.analyses import values_of
from hpipe.cli.fits import check_choice
from hpipe.cli.targets import targets_from
from hpipe.cli.workflow_keys import STEPS, TABLES, TOP, check_table
from hpipe.errors import HpipeError, choices
from hpipe.files import check_version, local_path, parse_toml, read_text
from hpipe.inference.bayes.priors import check_prior
from hpipe.inference.checks.hold_outs import check_hold_out
from hpipe.model.checks import positive, seed_of
from hpipe.model.documents import from_document
from hpipe.model.model import Model
from hpipe.pipeline.predict.summaries import asked_levels
from hpipe.tree import methods
from hpipe.writers.formats import FORMATS, check_suffix

VERSION = 1


@dataclass(frozen=True)
class Workflow:
    title: str
    #: A path, or the paths of several sources by name.
    source: str | dict[str, str]
    #: Keyword arguments of `prepare`.
    reading: dict[str, Any]
    model: Model | None
    #: Each step to run, in order, with its options.
    steps: dict[str, dict[str, Any]]
    targets: Any
    directory: Path
    suffix: str
    #: Where the result of `krige` goes, if not to its usual name in the directory.
    map: Path | None
    cluster: dict[str, Any]
    #: The paths and patterns of everything that it reads.
    inputs: tuple[str, ...]


def read_workflow(path: str, source: str | None = None, out: str | None = None) -> Workflow:
    """Read a workflow, perhaps with another source or output folder."""
    text = read_text(path, "the workflow")
    try:
        return _workflow(parse_toml(text), local_path(path), source, out)
    except tomllib.TOMLDecodeError as error:
        hint = " Write paths with / or in single quotes." if "\\" in text else ""
        raise HpipeError(f"{path} is not valid TOML: {error}. Mend that line.{hint}") from None
    except HpipeError as error:
        raise HpipeError(f"{path}: {error}") from None


def _workflow(
    document: dict[str, Any], path: Path, source: str | None, out: str | None
) -> Workflow:
    check_version(document, VERSION, "workflow")
    check_table(document, TOP, "the workflow")
    tables = {name: dict(document.get(name, {})) for name in TABLES}
    for name, table in tables.items():
        check_table(table, TABLES[name], f"[{name}]")

    inputs = [str(path)]

    def beside(name: str) -> str:
        return name if "://" in name else str(path.parent / os.path.expanduser(name))

    def read(name: str) -> str:
        inputs.append(beside(name))
        return inputs[-1]

    reading, written = tables["source"], tables["source"].pop("path", None)
    if not (source or written):
        raise HpipeError("There is no source. Give path in [source], or --source.")
    if isinstance(reading.get("method"), dict):
        reading["method"] = methods.from_table(reading["method"])
    methods.check_method(reading.get("method", "auto"))

    steps, model = _steps(document, tables), document.get("model")
    if "compare" in steps:
        if model is not None:
            raise HpipeError("compare chooses the model. Move [model] to [compare.models.NAME].")
        listed = steps["compare"]["models"]
        check_table(listed, dict.fromkeys(listed, dict), "[compare.models]")
        steps["compare"]["models"] = {name: _model(one, read) for name, one in listed.items()}
    elif model is not None:
        model = _model(model, read)
    elif set(steps) - {"prepare"}:
        raise HpipeError('There is no model. Add [model] with, say, kernel = "matern".')

    targets, outputs = tables["targets"], tables["outputs"]
    if "path" in targets and "grid" in targets:
        raise HpipeError("[targets] has both a path and a grid. Keep one.")
    suffix = "." + outputs.get("format", "zarr").lstrip(".").lower()
    if suffix not in FORMATS:
        raise HpipeError(
            f"Unknown format {suffix[1:]!r}. {choices(suffix[1:], [one[1:] for one in FORMATS])}"
        )
    FORMATS[suffix].load()
    directory = local_path(out or beside(outputs.get("directory", f"out/{path.stem}")))
    if (map_path := outputs.get("map")) is not None:
        if "krige" not in steps:
            raise HpipeError("map in [outputs] is for the step krige. Add that, or remove map.")
        check_suffix(map_path)
        map_path = directory / Path(map_path).name if out else local_path(beside(map_path))
    for options in steps.values():
        if "within" in options:
            options["within"] = read(options["within"])
    at, paths = targets.get("grid"), source or written
    if isinstance(written, dict):  # another source is then the folder that holds them
        check_table(written, dict.fromkeys(written, str), "the sources' paths")
        paths = {
            name: f"{source}/{one}" if source else beside(one) for name, one in written.items()
        }
        at = paths[targets["path"]] if targets.get("path") in written else at
    elif not source:
        paths = beside(written)
    if at is None and "path" in targets:
        at = read(targets["path"])
    return Workflow(
        title=document.get("title", path.stem),
        source=paths,
        reading=reading,
        model=model,
        steps=steps,
        targets=targets_from(at, targets.get("crs")),
        directory=directory,
        map=map_path,
        suffix=suffix,
        cluster=tables["cluster"],
        inputs=(*(paths.values() if isinstance(paths, dict) else [paths]), *inputs),
    )


def _model(table: dict[str, Any], read: Callable[[str], str]) -> Model:
    if "path" not in table:
        return from_document(table)
    check_table(table, {"path": str}, "a [model] that has a path")
    return Model.load(read(table["path"]))


def _steps(
    document: dict[str, Any], tables: dict[str, dict[str, Any]]
) -> dict[str, dict[str, Any]]:
    listed = document.get("steps")
    if not listed:
        raise HpipeError(
            'There are no steps. Add steps = ["fit", "krige"] above the first [table].'
        )
    for step in listed:
        if not isinstance(step, str) or step not in STEPS:
            raise HpipeError(f"Unknown step {step!r}. {choices(step, STEPS)}")
        if listed.count(step) > 1:
            raise HpipeError(f"The step {step!r} is listed twice. Keep one.")
    if {"fit", "compare"} <= set(listed):
        raise HpipeError("compare fits its models, and keeps the best. Leave fit out.")
    for step in {"fit", "compare"} & set(listed):
        if set(listed[: listed.index(step)]) - {"prepare"}:
            raise HpipeError(f"Other steps use the fitted model. List {step} before them.")
    for step in STEPS:
        if step in document and step not in listed:
            raise HpipeError(
                f"[{step}] has options, but {step!r} is not among the steps. Add it, or remove the "
                "table."
            )
    for step in listed:
        _check_options(step, tables[step])
    if "sweep" in listed and not tables["sweep"].get("over"):
        raise HpipeError(
            "The sweep has no values. Add [sweep] with, say, over = { range = [1, 2] }."
        )
    if "compare" in listed and not tables["compare"].get("models"):
        raise HpipeError("There is nothing to compare. Add [compare.models.NAME] for each model.")
    return {step: tables[step] for step in listed}


def _check_options(step: str, options: dict[str, Any]) -> None:
    for name in options.keys() & limits.COUNTS:
        limits.count(name, options[name], f" in [{step}]")
    if step in ("mcmc", "gibbs"):
        lengths = ("draws", "warmup", "chains", "thin")
        limits.check_chains(*(options.get(name, 1) for name in lengths))
    asked_levels(options.get("quantiles"), options.get("exceeds"))
    check_choice(options.get("choose", "crps"))
    seed_of(options.get("seed", 0))
    positive(f"blocks in [{step}]", options.get("blocks", 1))
    positive(f"sample in [{step}]", options.get("sample", 1), 1)
    check_hold_out(*(options.get(name) for name in ("blocks", "by", "future")))
    for name, prior in options.get("priors", {}).items():
        check_prior(name, prior)
    limits.check_sweep(values_of(name, span) for name, span in options.get("over", {}).items())
    limits.at_most(
        len(values_of("ranges", options.get("ranges", []))), limits.MOST_RANGES, "ranges"
    )
