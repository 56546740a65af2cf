"""Running a workflow's steps into its output folder."""

from __future__ import annotations

import hpipe
from hpipe.cli import steps
from hpipe.cli.workflow import Workflow
from hpipe.pipeline.kriging import targets_for
from hpipe.pipeline.observations import store_of


def run_workflow(workflow: Workflow, overwrite: bool) -> None:
    """Prepare the source, and run each step that has not been run on the same input."""
    folder, model, targets = workflow.directory, workflow.model, workflow.targets
    obs = hpipe.prepare(
        workflow.source, folder / "observations.zarr", overwrite=overwrite, **workflow.reading
    )
    print(obs, flush=True)
    if model is None:
        return
    targets_for(store_of(obs), targets)  # a mistake in the targets should not wait for the fit
    for step, options in workflow.steps.items():
        if step == "fit":
            model, summary = steps.fit(model, obs, folder / "model.json", overwrite, **options)
            print(summary, flush=True)
        elif step == "loglik":
            print(f"log-likelihood {hpipe.loglik(model, obs, **options)!r}", flush=True)
        elif step in ("krige", "simulate"):
            path = folder / f"{step}d{workflow.suffix}"
            getattr(steps, step)(model, obs, targets, path, overwrite, **options)
            print(f"{step}d: {path}", flush=True)
