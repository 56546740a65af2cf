"""The commands that make and describe a store."""

from __future__ import annotations

from argparse import Namespace

import hpipe
from hpipe.cli.options import computing_for, reading_of
from hpipe.pipeline import memory
from hpipe.pipeline.observations import store_of


def prepare(options: Namespace) -> None:
    source, reading = reading_of(options)
    with computing_for(options):
        print(hpipe.prepare(source, options.store, overwrite=options.overwrite, **reading))


def info(options: Namespace) -> None:
    obs = hpipe.open(options.store)
    manifest = store_of(obs).manifest
    points, flops, fronts = list(zip(*manifest.costs, strict=True))[:3]
    needs = [f"{walk} {memory.worker_bytes(manifest, walk) / 1e9:.2f} GB" for walk in memory.WALKS]
    family = max(memory.worker_bytes(manifest, walk, True, 2e9) for walk in memory.WALKS)
    print(obs, "Plan", sep="\n")
    print(
        f"  tree        {len(points):,} parts, {manifest.outline.nodes['depth'].max()} levels of "
        "merges"
    )
    print(f"  largest     {max(points):,} points in a part, {max(fronts):,} in a matrix")
    print(f"  memory      a worker needs at most: {', '.join(needs)}")
    print(f"              with a family, {family / 1e9:.2f} GB if its limit is 2 GB")
    print(
        f"  time        about {memory.core_seconds(manifest):,.2f} core-seconds for a likelihood "
        f"({sum(flops) / 1e9:,.2f} Gflop)"
    )
