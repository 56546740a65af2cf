"""The commands that do a whole job, and report on it."""

from __future__ import annotations

from argparse import Namespace

from hpipe.cli import steps
from hpipe.cli.options import computing_for


def demo(options: Namespace) -> None:
    from hpipe.cli.demo import run_demo

    with computing_for(options):
        run_demo(options.out, options.overwrite)


def map_source(options: Namespace) -> None:
    from hpipe.cli.mapping.job import make_map

    with computing_for(options):
        make_map(options)


def run(options: Namespace) -> None:
    from hpipe.cli.runner import run_workflow
    from hpipe.cli.workflow import read_workflow

    workflow = read_workflow(options.workflow, options.source, options.out)
    given = {name: getattr(options, name) for name in ("workers", "memory", "scheduler")}
    chosen = {name: value for name, value in given.items() if value is not None}
    local = {name: value for name, value in workflow.cluster.items() if name != "scheduler"}
    with steps.computing(
        **(chosen if options.scheduler else local | chosen if chosen else workflow.cluster)
    ):
        run_workflow(workflow, options.overwrite)
