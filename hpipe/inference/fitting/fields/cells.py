"""Where the observations are, gathered into cells, and the lattice that suits them."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hpipe.arrays import Floats, Ints
from hpipe.errors import ModelError
from hpipe.model.axes import space_axes, subspace
from hpipe.model.varying.chart import Chart
from hpipe.model.varying.lattice import MOST_DIMENSIONS, Basis, Lattice
from hpipe.pipeline.solvers.problems import covariates_of
from hpipe.runtime.graph import Graph
from hpipe.store.parts import PartRef
from hpipe.store.store import Store

#: A finest cell has about so many values, and there are at most so many cells.
_VALUES, _MOST_CELLS = 20, 800
#: Clustered sites may have cells so many times smaller than evenly spread ones would.
_FINER = 4
#: Parts are counted this many to a task.
_PARTS = 8


@dataclass(frozen=True)
class Cells:
    """For each cell that has values: their number, and their mean place and covariates.

    These cells are half as wide as the lattice's finest, so that sums over them see every spline.
    """

    lattice: Lattice
    counts: Floats
    places: Floats
    covariates: Floats

    @functools.cached_property
    def basis(self) -> Basis:
        return self.lattice.basis(self.places)

    @functools.cached_property
    def splines(self) -> Any:
        """The basis as one matrix (cells, nodes)."""
        return sparse.csr_array(self.basis.finest @ self.basis.refinement)

    @functools.cached_property
    def diagonal(self) -> Floats:
        """Each spline's sum of squares over the data."""
        return np.asarray(self.counts @ self.splines**2)

    @functools.cached_property
    def level(self) -> Ints:
        return self.lattice.level_of_node

    @functools.cached_property
    def _starts(self) -> Ints:
        return np.searchsorted(self.level, np.arange(self.lattice.levels))

    @functools.cached_property
    def _means(self) -> Floats:
        means = self.basis.transposed_times(self.counts)
        return np.asarray(means / np.sqrt(self.by_level(means**2))[self.level])

    def by_level(self, table: Floats) -> Floats:
        """Return the sums of a table (nodes, ...) over each level."""
        return np.add.reduceat(table, self._starts)

    def centred(self, table: Floats) -> Floats:
        """Return coefficients less the part that moves a level's average over the data."""
        means = self._means.reshape(-1, *[1] * (table.ndim - 1))
        return np.asarray(table - means * self.by_level(means * table)[self.level])


def cells_of(store: Store) -> Cells:
    """Return the finest cells that the data can fill, from one pass over the parts."""
    manifest, header = store.manifest, store.manifest.header
    axes = space_axes(header.geometry)
    own, columns = subspace(header.geometry, axes)
    if (d := len(columns)) > MOST_DIMENSIONS:
        raise ModelError(
            f"A Varying's field spans at most {MOST_DIMENSIONS} axes of space, and the data are "
            f"on the {header.geometry}. Give it field=False, and covariates to follow."
        )
    box, scales = np.array(header.box)[:, columns], np.array(header.scales)[list(columns)]
    n_values = manifest.n_sites * sum(map(len, manifest.groups))
    wanted = float(np.clip(n_values / _VALUES, 2, _MOST_CELLS))
    extent = float((np.ptp(box, axis=0) / scales).max()) or 1.0
    spacing = scales * extent / (_FINER * wanted ** (1 / len(axes)))

    graph, refs = Graph(), [store.part(part) for part in range(len(manifest.splits))]
    tasks = [
        graph.add("cells", (i,), _count, columns, box[0], spacing, *refs[i : i + _PARTS])
        for i in range(0, len(refs), _PARTS)
    ]
    fine = gathered(np.vstack(graph.compute(tasks, where="anywhere")), box[0], spacing)
    chart = Chart(axes, own.sphere).suited_to(fine[:, 1 : 1 + d])
    places, spacing = chart.coordinates(fine[:, 1 : 1 + d]), spacing[: chart.dimensions]
    fine, corner = np.column_stack([fine[:, 0], places, fine[:, 1 + d :]]), places.min(axis=0)
    while len(gathered(fine, corner, spacing)) > max(min(wanted, len(fine) / 2), 1):
        spacing = spacing * 2**0.25
    table, end = gathered(fine, corner, spacing / 2), 1 + chart.dimensions
    return Cells(
        Lattice.around(places, spacing, chart), table[:, 0], table[:, 1:end], table[:, end:]
    )


def _count(columns: tuple[int, ...], corner: Floats, spacing: Floats, *refs: PartRef) -> Floats:
    tables = []
    for ref in refs:
        part, header = ref.read(), ref.header
        rows = part.rows[part.first_own_row :]
        counts = np.isfinite(rows[:, header.first_value :]).sum(axis=1)
        places = part.tree.points[part.point_of_row[part.first_own_row :]][:, columns]
        tables.append(np.column_stack([counts, places, covariates_of(rows, header)])[counts > 0])
    return gathered(np.vstack(tables), corner, spacing)


def gathered(table: Floats, corner: Floats, spacing: Floats) -> Floats:
    """Merge the rows (count, place, covariates) that share a cell, into their sum and means."""
    cells = ((table[:, 1 : 1 + len(corner)] - corner) / spacing).astype(np.int64)
    _, which = np.unique(cells @ (1 << 20 * np.arange(len(corner))), return_inverse=True)
    counts = np.bincount(which, table[:, 0])
    means = [np.bincount(which, table[:, 0] * column) / counts for column in table.T[1:]]
    return np.column_stack([counts, *means])
