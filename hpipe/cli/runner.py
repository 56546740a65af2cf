"""Running a workflow's steps into its output folder, with a report of them."""

from __future__ import annotations

import textwrap
import warnings
from pathlib import Path
from typing import Any

import hpipe
from hpipe import limits, markup, plots
from hpipe.cli import analyses, steps
from hpipe.cli.report import Report
from hpipe.cli.workflow import Workflow
from hpipe.model.model import Model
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
    "krige": "kriged{}",
    "fill": "filled{}",
    "simulate": "simulated{}",
    "validate": "validation.zarr",
    "sweep": "sweep.zarr",
    "mcmc": "mcmc.zarr",
    "gibbs": "gibbs.zarr",
    "report": "report.html",
}


def run_workflow(workflow: Workflow, overwrite: bool) -> None:
    """Prepare the source, and run each step that has not been run on the same input."""
    paths = _outputs(workflow)
    reads = paths_of(workflow.inputs)
    for path in paths.values():
        check_apart(Place(path), reads)
    report = Report(workflow.title, paths["report"], overwrite)
    obs = hpipe.prepare(workflow.source, paths["prepare"], overwrite=overwrite, **workflow.reading)
    print(obs, flush=True)
    report.section("Observations", markup.table("", obs._facts().items()))
    if isinstance(store_of(obs).manifest.method, hpipe.Separators | hpipe.ChenStein):
        report.picture("The tree", plots.tree, obs)
    if workflow.model is not None:
        _check_maps(workflow, obs)
        run = _Run(workflow, obs, workflow.model, report, overwrite)
        for step, options in workflow.steps.items():
            if step != "prepare":
                print(getattr(run, step)(**options), flush=True)
    report.write()
    print(f"report: {paths['report']}")


def _outputs(workflow: Workflow) -> dict[str, Path]:
    """Return what the workflow writes, by step."""
    return {
        step: workflow.directory / name.format(workflow.suffix)
        for step, name in _OUTPUTS.items()
        if step in (*workflow.steps, "prepare", "report")
    }


def _check_maps(workflow: Workflow, obs: Observations) -> None:
    """A mistake in the targets, the polygons or the format should not wait for the fit."""
    targets = targets_for(store_of(obs), workflow.targets)
    for step in workflow.steps.keys() & {"krige", "fill", "simulate"}:
        options = workflow.steps[step]
        sites = targets_for(store_of(obs), None) if step == "fill" else targets
        with warnings.catch_warnings(action="ignore"):  # the step itself gives them
            confined(sites, options.get("within"))
        limits.check_drawn(options.get("draws", 1), sites.size)
        Output(_outputs(workflow)[step], "", overwrite=False).check(blank(sites))


class _Run:
    """A method for each step, which returns what is to be printed."""

    def __init__(
        self, workflow: Workflow, obs: Observations, model: Model, report: Report, overwrite: bool
    ) -> None:
        self.workflow, self.obs, self.report, self.overwrite = workflow, obs, report, overwrite
        self.paths, self.written, self.model = _outputs(workflow), model, model
        if "fit" not in workflow.steps:
            report.section("Settings", model._repr_html_())

    def fit(self, **options: Any) -> str:
        self.model, summary = steps.fit(
            self.written, self.obs, self.paths["fit"], self.overwrite, **options
        )
        self.report.section("Fit", self.model._repr_html_(), summary)
        if not self.model._choices:
            self.report.picture("The variogram", plots.variogram, self.obs, self.model)
        if self.model._levels is not self.model:
            local = hpipe.local_parameters(self.model, self.obs, self.workflow.targets)
            self.report.picture("The varying parameters", plots.field, local)
        return summary

    def loglik(self, **options: Any) -> str:
        text = f"log-likelihood {hpipe.loglik(self.model, self.obs, **options)!r}"
        self.report.section("Likelihood", text=text)
        return text

    def _mapped(self, step: str, title: str) -> Path:
        """Put a step's map in the report, and return its path."""
        path = self.paths[step]
        self.report.section(title, text=path.name)
        self.report.picture(title, lambda: plots.field(steps.read_result(path)))
        return path

    def krige(self, **options: Any) -> str:
        targets, path = self.workflow.targets, self.paths["krige"]
        steps.krige(self.model, self.obs, targets, path, self.overwrite, **options)
        return f"kriged: {self._mapped('krige', 'Kriging')}"

    def fill(self, **options: Any) -> str:
        steps.fill(self.model, self.obs, self.paths["fill"], self.overwrite, **options)
        return f"filled: {self._mapped('fill', 'The filled field')}"

    def simulate(self, **options: Any) -> str:
        targets, path = self.workflow.targets, self.paths["simulate"]
        steps.simulate(self.model, self.obs, targets, path, self.overwrite, **options)
        return f"simulated: {self._mapped('simulate', 'Simulation')}"

    def validate(self, **options: Any) -> str:
        result = analyses.validate(
            self.model, self.obs, self.paths["validate"], self.overwrite, **options
        )
        self.report.section("Validation", text=(text := analyses.score_lines(result)))
        steps.say(verdict := analyses.regional_verdict(result))
        self.report.section("Coverage by region", text=textwrap.fill(verdict, 90))
        self.report.picture("Calibration", plots.calibration, result)
        return text

    def sweep(self, **options: Any) -> str:
        model, path = (
            self.written if options.get("profile") else self.model,
            self.paths["sweep"],
        )
        result = analyses.sweep(model, self.obs, path, self.overwrite, **options)
        self.report.section("Sweep", text=path.name)
        self.report.picture("The likelihood surface", plots.surface, result)
        return f"sweep: {path}"

    def mcmc(self, **options: Any) -> str:
        result = analyses.mcmc(
            self.written, self.obs, self.paths["mcmc"], self.overwrite, **options
        )
        self.report.section("Posterior", text=(text := analyses.posterior_lines(result)))
        self.report.picture("The chains", plots.traces, result)
        return text

    def gibbs(self, ranges: Any = None, seed: int = 0, **options: Any) -> str:
        options |= {
            "ranges": None if ranges is None else analyses.values_of("ranges", ranges),
            "seed": seed,
        }
        result = hpipe.gibbs(
            self.written,
            self.obs,
            targets=self.workflow.targets,
            store=self.paths["gibbs"],
            overwrite=self.overwrite,
            **options,
        )
        self.report.section(
            "Posterior of the function", text=(text := analyses.posterior_lines(result))
        )
        self.report.picture("The function", lambda: plots.band(result, obs=self.obs))
        self.report.picture("The chains", plots.traces, result)
        return text
