"""Choose what the user left open, write it down as a workflow, and run that."""

from __future__ import annotations

import contextlib
import os
import textwrap
from argparse import Namespace
from pathlib import Path
from typing import Any

import hpipe
from hpipe.cli import runner, steps
from hpipe.cli.mapping.grids import targets_for_map
from hpipe.cli.mapping.models import model_for_map
from hpipe.cli.mapping.toml import model_table, toml_of
from hpipe.cli.options import is_grid, kriging_of, reading_of, spans_in
from hpipe.cli.report import page
from hpipe.cli.targets import targets_from
from hpipe.cli.workflow import VERSION, read_workflow
from hpipe.errors import DataError, HpipeError, StoreError
from hpipe.files import address_of, local_path, write_text
from hpipe.model.model import Model
from hpipe.pipeline.observations import Observations, store_of
from hpipe.pipeline.predict.targets import targets_for
from hpipe.pipeline.reuse import blank
from hpipe.readers.coordinates import plays
from hpipe.readers.files import as_dataset, paths_of
from hpipe.store.overlap import check_apart
from hpipe.store.place import Place
from hpipe.writers.formats import check_suffix
from hpipe.writers.output import Output

#: Far more sites than this add little to a fit.
_MOST_FITTED = 1_000_000


def make_map(options: Namespace) -> None:
    out, suffix = local_path(options.out), check_suffix(options.out)
    path, folder = out.with_suffix(".toml"), out.with_name(f"{out.stem}-hpipe")
    (source, reading), kriging = reading_of(options), kriging_of(options)
    reading = {name: one for name, one in reading.items() if (name, one) != ("method", "auto")}
    if options.at is not None and options.step is not None:
        raise HpipeError("--at and --step each say where to map. Give one of them.")
    if isinstance(reading.get("scales"), Model):
        raise HpipeError("A workflow's scales are numbers. Give --scales X=R,Y=R, or leave it out.")
    _check_paths(options, source, out, path, folder)

    obs, reading, reasons = _prepared(source, folder, reading, options.overwrite)
    print(obs, flush=True)
    model, reasons["model"] = model_for_map(options, store_of(obs))
    if options.at is None:
        targets, reasons["grid"] = targets_for_map(store_of(obs), options.step, suffix)
    elif is_grid(options.at):
        targets = {"grid": spans_in(options.at)}
    else:
        targets = {"path": _from(path, options.at)}
    sites = targets_for(store_of(obs), targets_from(targets.get("grid", options.at), None))
    Output(out, "", overwrite=False).check(blank(sites))  # so that no useless workflow is left
    share, reasons["fit"] = _share_to_fit(obs, model)
    said = [f"The {topic}: {reason}" for topic, reason in reasons.items() if reason]
    for text in said:
        print(textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False), flush=True)

    if kriging["within"] is not None:
        kriging["within"] = _from(path, kriging["within"])
    document = {
        "version": VERSION,
        "title": _title(obs, source),
        "steps": ["fit", "validate", "krige"],
        "source": {"path": _from(path, source), **reading},
        "model": model_table(model),
        "fit": {"sample": share},
        "targets": targets,
        "krige": {name: one for name, one in kriging.items() if one is not False},
        "outputs": {"directory": folder.name, "map": out.name},
    }
    text = toml_of(document, [f"Repeat this with: hpipe run {path.name}", *said])
    if not path.is_file() or path.read_text("utf-8", "replace") != text:
        write_text(steps.claim(path, options.overwrite), text)
    runner.run_workflow(read_workflow(str(path)), options.overwrite, obs)
    print(f"workflow: {path}")


def _share_to_fit(obs: Observations, model: Model) -> tuple[float | None, str]:
    if obs.n_sites <= 2 * _MOST_FITTED or model._variations:
        return None, ""
    share = float(f"{_MOST_FITTED / obs.n_sites:.2g}")
    return share, f"to {100 * share:g}% of the sites, which is plenty. The map uses them all."


def _check_paths(options: Namespace, source: Any, out: Path, workflow: Path, folder: Path) -> None:
    files = [*(source.values() if isinstance(source, dict) else [source]), options.model]
    files += [options.within, None if is_grid(options.at or "") else options.at]
    for written in (out, workflow, folder):
        check_apart(Place(written), paths_of([*filter(None, files)]))
    if out.exists() and not (workflow.exists() or options.overwrite):  # then no workflow made it
        raise StoreError(
            f"{out} already exists. Choose another path, or replace it with --overwrite."
        )
    page.check_free(folder / "report.html", options.overwrite)


def _prepared(
    source: Any, folder: Path, reading: dict[str, Any], overwrite: bool
) -> tuple[Observations, dict[str, Any], dict[str, str]]:
    """Return the observations, the options that read them, and the reason for any that is new."""

    def prepare(**more: Any) -> Observations:
        store = folder / "observations.zarr"
        return hpipe.prepare(source, store, overwrite=overwrite, **reading, **more)

    try:
        return prepare(), reading, {}
    except DataError:
        if "replicates" in reading or not (time := _time_in(source)):
            raise
        with contextlib.suppress(DataError):
            obs = prepare(replicates=time)
            axes = ",".join([*store_of(obs).manifest.header.geometry.axes, time])
            reason = (
                f"each step of {time} is mapped from its own values, with one model for all. To "
                f"let the steps inform each other, give --coords {axes}."
            )
            return obs, reading | {"replicates": time}, {"times": reason}
        raise


def _time_in(source: Any) -> str | None:
    with contextlib.suppress(HpipeError):
        dataset = as_dataset(next(iter(source.values())) if isinstance(source, dict) else source)
        names = sorted(dataset.variables, key=lambda name: name not in dataset.dims)
        for name in names:
            one = dataset.variables[name]
            if one.ndim == 1 and one.size > 1 and plays("time", name, one):
                return str(name)
    return None


def _from(workflow: Path, given: Any) -> Any:
    """Return a path, or several by name, as the workflow's file reaches it."""
    if isinstance(given, dict):
        return {name: _from(workflow, one) for name, one in given.items()}
    if "://" in (address := address_of(given)):
        return given
    whole = Path(address).parent.resolve() / Path(address).name
    if whole.is_relative_to(workflow.parent.resolve().parent):
        return Path(os.path.relpath(whole, workflow.parent.resolve())).as_posix()
    return whole.as_posix()


def _title(obs: Observations, source: Any) -> str:
    manifest = store_of(obs).manifest
    what = ", ".join(manifest.header.geometry.kinds.variables) or manifest.naming.name
    names = source if isinstance(source, dict) else [Path(source.partition("?")[0]).name]
    return f"{what} from {' and '.join(names)}"
