"""Running a workflow's steps into its output folder, with a report of them."""

from __future__ import annotations

import textwrap
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

import hpipe
from hpipe import limits, plots
from hpipe.cli import analyses, fits, steps
from hpipe.cli.report import page
from hpipe.cli.report.sections import Results, write_report
from hpipe.cli.report.verdicts import check_of
from hpipe.cli.workflow import Workflow
from hpipe.model.model import Model
from hpipe.model.tags import EXPOSURE, TRIALS
from hpipe.pipeline.observations import Observations, store_of
from hpipe.pipeline.predict.targets import targets_for
from hpipe.pipeline.reuse import blank
from hpipe.readers.areas.within import confined
from hpipe.readers.files import paths_of
from hpipe.store.overlap import check_apart
from hpipe.store.place import Place
from hpipe.writers.output import Output

_OUTPUTS = {
    "prepare": "observations.zarr",
    "fit": "model.json",
    "compare": "model.json",
    "krige": "kriged{}",
    "fill": "filled{}",
    "simulate": "simulated{}",
    "validate": "validation.zarr",
    "sweep": "sweep.zarr",
    "mcmc": "mcmc.zarr",
    "gibbs": "gibbs.zarr",
    "report": "report.html",
}
_DRAWS = "Simulation"
_SIZES = {TRIALS: "trial", EXPOSURE: "unit of exposure"}


def run_workflow(workflow: Workflow, overwrite: bool, obs: Observations | None = None) -> None:
    """Run each step that has not been run on the same input, and write the report."""
    report(workflow, run_steps(workflow, overwrite, obs))


def run_steps(workflow: Workflow, overwrite: bool, obs: Observations | None = None) -> Results:
    """`obs` are the workflow's own, if they have been prepared already."""
    paths, reads = outputs_of(workflow), paths_of(workflow.inputs)
    for path in paths.values():
        check_apart(Place(path), reads)
    page.check_free(paths["report"], overwrite)
    if obs is None:
        store = paths["prepare"]
        obs = hpipe.prepare(workflow.source, store, overwrite=overwrite, **workflow.reading)
        print(obs, flush=True)
    _check_maps(workflow, obs)
    run = _Run(workflow, obs, overwrite)
    for step, options in workflow.steps.items():
        if step != "prepare":
            print(getattr(run, step)(**options), flush=True)
    return run.results()


def report(workflow: Workflow, results: Results) -> None:
    path = outputs_of(workflow)["report"]
    for topic, text in write_report(workflow.title, results, path).items():
        print(
            textwrap.fill(f"{topic}: {text}", 100, subsequent_indent="  ", break_on_hyphens=False)
        )
    print(f"report: {path}")


def outputs_of(workflow: Workflow) -> dict[str, Path]:
    """Return what the workflow writes, by step."""
    return {
        step: workflow.directory / name.format(workflow.suffix)
        for step, name in _OUTPUTS.items()
        if step in (*workflow.steps, "prepare", "report")
    } | ({"krige": workflow.map} if workflow.map else {})


def _check_maps(workflow: Workflow, obs: Observations) -> None:
    """A mistake in the targets, the polygons or the format should not wait for the fit."""
    if not workflow.steps.keys() - {"prepare"}:
        return
    targets = targets_for(store_of(obs), workflow.targets)
    for step in workflow.steps.keys() & {"krige", "fill", "simulate"}:
        options = workflow.steps[step]
        sites = targets_for(store_of(obs), None) if step == "fill" else targets
        with warnings.catch_warnings(action="ignore"):  # the step itself gives them
            confined(sites, options.get("within"))
        limits.check_drawn(options.get("draws", 1), sites.size)
        Output(outputs_of(workflow)[step], "", overwrite=False).check(blank(sites))


class _Run:
    """A method for each step, which returns what is to be printed."""

    def __init__(self, workflow: Workflow, obs: Observations, overwrite: bool) -> None:
        self.workflow, self.obs, self.overwrite = workflow, obs, overwrite
        self.paths, self.found = outputs_of(workflow), Results(obs)
        #: The model as it was written, and as later steps use it.
        self.written: Any = workflow.model
        self.model: Any = workflow.model

    def results(self) -> Results:
        found, model = self.found, self.model
        if found.fitted or found.maps or found.check or "loglik" in self.workflow.steps:
            found.model = model
        order = sorted(found.maps, key=lambda title: title == _DRAWS)
        found.maps = {title: found.maps[title] for title in order}
        if found.model and model._levels is not model:
            found.maps = found.maps or {"": (None, "")}
            local = partial(hpipe.local_parameters, model, self.obs, self.workflow.targets)
            found.maps["The varying parameters"] = (local, "")
        return found

    def _take(self, fitted: fits.Fitted) -> None:
        self.found.fitted, self.model = fitted, fitted.model
        if not self.model._choices:
            draw = partial(plots.variogram, self.obs, self.model)
            self.found.analyses["The variogram"] = ("", {"The data's, and the model's": draw})

    def fit(self, **options: Any) -> str:
        self._take(fits.fit(self.written, self.obs, self.paths["fit"], self.overwrite, **options))
        return str(self.found.fitted)

    def compare(self, models: dict[str, Model], **options: Any) -> str:
        best = fits.compare(models, self.obs, self.paths["compare"], self.overwrite, **options)
        self._take(best)
        self.written = models[best.record["best"]]
        return f"{best.comparison_lines}\n{best}"

    def loglik(self, **options: Any) -> str:
        text = f"log-likelihood {hpipe.loglik(self.model, self.obs, **options)!r}"
        self.found.analyses["Likelihood"] = (text, {})
        return text

    def _mapped(self, step: str, title: str, note: str) -> Path:
        """Put a step's map in the report, and return its path."""
        path = self.paths[step]
        note += f" The numbers are in {path.name}."
        self.found.maps[title] = (partial(steps.read_result, path), note.strip())
        return path

    def krige(self, **options: Any) -> str:
        targets, path = self.workflow.targets, self.paths["krige"]
        steps.krige(self.model, self.obs, targets, path, self.overwrite, **options)
        of = "a new observation" if options.get("noise") else "the field itself, without the noise"
        tags = store_of(self.obs).manifest.header.tags
        per = "".join(f"Values are for one {unit}. " for tag, unit in _SIZES.items() if tag in tags)
        return f"kriged: {self._mapped('krige', 'The map', f'{per}The sd is that of {of}.')}"

    def fill(self, **options: Any) -> str:
        steps.fill(self.model, self.obs, self.paths["fill"], self.overwrite, **options)
        note = "The sd is zero where there was a value, and includes the noise in the gaps."
        return f"filled: {self._mapped('fill', 'The filled field', note)}"

    def simulate(self, **options: Any) -> str:
        targets, path = self.workflow.targets, self.paths["simulate"]
        steps.simulate(self.model, self.obs, targets, path, self.overwrite, **options)
        return f"simulated: {self._mapped('simulate', _DRAWS, '')}"

    def validate(self, **options: Any) -> str:
        path = self.paths["validate"]
        result = analyses.validate(self.model, self.obs, path, self.overwrite, **options)
        self.found.check = check_of(result, options)
        return analyses.score_lines(result)

    def sweep(self, **options: Any) -> str:
        model, path = self.written if options.get("profile") else self.model, self.paths["sweep"]
        result = analyses.sweep(model, self.obs, path, self.overwrite, **options)
        pictures: Any = {"The likelihood surface": partial(plots.surface, result)}
        self.found.analyses["Sweep"] = ("", pictures)
        return f"sweep: {path}"

    def _posterior(self, title: str, result: xr.Dataset) -> str:
        text = analyses.posterior_lines(result)
        self.found.analyses[title] = (text, {"The chains": partial(plots.traces, result)})
        return text

    def mcmc(self, **options: Any) -> str:
        path = self.paths["mcmc"]
        result = analyses.mcmc(self.written, self.obs, path, self.overwrite, **options)
        return self._posterior("Posterior", result)

    def gibbs(self, ranges: Any = None, seed: int = 0, **options: Any) -> str:
        result = hpipe.gibbs(
            self.written,
            self.obs,
            targets=self.workflow.targets,
            store=self.paths["gibbs"],
            overwrite=self.overwrite,
            ranges=None if ranges is None else analyses.values_of("ranges", ranges),
            seed=seed,
            **options,
        )
        self.found.function["The function"] = partial(plots.band, result, obs=self.obs)
        return self._posterior("Posterior of the function", result)
