"""Posing a stored part, a model and some replicates as a problem for the engine.

A standard deviation s(x) that varies is divided out here: y/s has the stationary kernel, with
regressors X/s and noise n/s², and its likelihood differs by Σ log s. Transformed values, and a
family's pseudo-data, take the place of the values here too.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.engine.front import Data
from hpipe.engine.kernel.covariance import Covariance
from hpipe.engine.messages import Message
from hpipe.engine.problem import TreeProblem
from hpipe.engine.repeats import Pooled, pool
from hpipe.errors import ModelError
from hpipe.model.mean import Design, Sums, design_of
from hpipe.model.model import Model, cycle_column
from hpipe.pipeline.solvers.folds import Fold
from hpipe.pipeline.solvers.interface import Problem, Solver
from hpipe.pipeline.solvers.local import Local, kernel_of
from hpipe.pipeline.solvers.modes import Expansion, Mode, expand
from hpipe.pipeline.units import latent_moments, scales_of
from hpipe.store.manifest import ERROR, FIXED_COLUMNS, ID, Header
from hpipe.store.parts import Part, Readable


@dataclass(frozen=True)
class Pass:
    """One factorization of the tree: a model, and replicates that have the same gaps."""

    model: Model
    replicates: tuple[int, ...]
    solver: Solver
    #: Whether the leaves' points are latent too, as draws and averages need.
    latent: bool = False
    #: The sites that are held out.
    hidden: Fold | None = None
    #: The buckets whose reports may send their factors too, after the message.
    keeping: frozenset[int] = frozenset()
    #: Where a family is expanded. Such a pass has one replicate.
    mode: Mode | None = None


def design_for(model: Model, header: Header) -> Design:
    q, scales = len(header.covariates), scales_of(model, header)
    levels = np.array([latent_moments(model, header, v)[0] for v in range(len(scales))])
    moments = map(np.array, (header.box, header.centres[:q], header.spreads[:q]))
    biases = max(len(header.geometry.kinds.instruments) - 1, 0)
    design = dataclasses.replace(
        design_of(model.mean, levels, *moments), scales=scales, biases=biases
    )
    return design.with_cycles(model.cycles, cycle_column(model, header.geometry))


def covariates_of(rows: Floats, header: Header) -> Floats:
    return rows[:, FIXED_COLUMNS : FIXED_COLUMNS + len(header.covariates)]


def sizes_of(rows: Floats, header: Header, model: Model) -> Floats:
    """Return each row's trials or exposure, whichever the model's family has."""
    tag = model._law.size if model._law else None
    return header.tagged(rows, tag) if tag else np.ones(len(rows))


@dataclass(frozen=True)
class Posed:
    """A part's kernel and data, and how they came from its observed rows."""

    one: Pass
    header: Header
    part: Part
    #: What varies, at all of the part's points and rows.
    local: Local
    kernel: Covariance
    data: Data
    #: The messages of the part's children.
    children: Sequence[Message]
    pooled: Pooled
    #: The part's rows that this pass observes, and how many of them belong to other parts.
    rows: Ints
    first_own: int
    #: By observed row: the regressors, s(x), and the columns and noise once divided by it.
    regressors: Floats
    factors: Floats
    table: Floats
    noise: Floats
    #: The values as they were observed (rows, replicates), and a family's expansion.
    values: Floats
    expansion: Expansion | None

    @property
    def problem(self) -> Problem:
        """The algebra of the pass's solver."""
        return self.one.solver.problem(self)

    @property
    def tree_problem(self) -> TreeProblem:
        """`problem`, in a pass whose solver is a TreeSolver."""
        problem = self.problem
        assert isinstance(problem, TreeProblem)
        return problem

    @property
    def on_tree(self) -> TreeProblem:
        """The engine's algebra, on the stored tree."""
        sited = self.part.counts > 0
        tree, header = self.part.tree, self.header
        places = header.shape.planned(tree.points)
        layers = header.geometry.kinds.layers[self.local.kinds] if self.kernel.kinds > 1 else None
        halos = (places, header.halo, layers)
        return TreeProblem(tree, self.kernel, self.data, self.children, sited, *halos)

    @property
    def ids(self) -> Ints:
        """Each observed row's place in the source."""
        return self.part.rows[self.rows, ID].astype(np.int64)

    def sums(self, gram: Floats, logdet: float) -> Sums:
        """Return the part's own sums, from the problem's shares of YᵀK⁻¹Y and log det K."""
        p, own = self.regressors.shape[1], slice(self.first_own, None)
        more_gram, more_logdet, count = self.pooled.remainder(self.first_own, p)
        logdet += more_logdet + 2 * float(np.log(self.factors[own]).sum())
        regressors = self.regressors[own]
        if self.header.geometry.kinds.variables:
            regressors = regressors / design_for(self.one.model, self.header).sizes
        plain = regressors.T @ regressors
        sums, model = sums_of(gram + more_gram, logdet, count, plain), self.one.model
        if not model.transform:
            return sums
        return dataclasses.replace(
            sums, beyond=float(model._link.log_jacobian(self.values[own]).sum())
        )

    def own_sites(self) -> tuple[Ints, Sums]:
        """Return the part's own observed points, and the sums of all but their covariance."""
        first = self.part.tree.n_borrowed
        shape = (self.regressors.shape[1] + 1, self.table.shape[1])
        points = first + np.flatnonzero(np.isfinite(self.data.noise[first:]))
        return points, self.sums(np.zeros(shape), 0.0)


def sums_of(gram: Floats, logdet: float, count: int = 0, plain: Floats | None = None) -> Sums:
    """Return the sums over the replicates, from YᵀK⁻¹Y as `gram_of` gives it."""
    p = len(gram) - 1
    r = gram.shape[1] - p
    square, cross = float(gram[p, p:].sum()), gram[:p, p:].sum(axis=1)
    plain = np.zeros((p, p)) if plain is None else plain
    return Sums(r * count, r * logdet, square, cross, r * gram[:p, :p], plain)


def pose(
    ref: Readable,
    one: Pass,
    children: Sequence[Message] = (),
    mixing: Floats | None = None,
    *,
    derivatives: bool = False,
) -> Posed:
    """The columns are the regressors and then the replicates, combined by `mixing` if given."""
    part, header, model = ref.read(), ref.header, one.model
    design, tree = design_for(model, header), part.tree
    values = part.rows[:, header.first_value :]
    rows = (
        np.flatnonzero(~np.isnan(values[:, one.replicates[0]])) if one.replicates else np.arange(0)
    )
    if one.hidden:
        rows = rows[
            ~one.hidden.holds(tree.points[part.point_of_row[rows]], header, part.rows[rows])
        ]
    kept = slice(None) if len(rows) == len(values) else rows
    points, covariates = part.point_of_row[kept], covariates_of(part.rows, header)[kept]

    local = Local.of_rows(
        model, header, tree.points, part.rows, part.point_of_row, part.kinds(header)
    )
    groups = local.groups[kept]
    regressors = design.regressors(
        tree.points[points] if design.needs_points else covariates, covariates, groups
    )
    factors = local.factors[kept]
    observed, noise = values[:, list(one.replicates)][kept], local.noise[kept]
    noise, expansion = noise + part.rows[kept, ERROR] ** 2, None
    if (law := model._law) and one.replicates:
        stored = one.mode.table(ref, one.replicates[0]) if one.mode else None
        sizes, level = sizes_of(part.rows, header, model)[kept], latent_moments(model, header)[0]
        expansion = expand(law, observed[:, 0], sizes, level, one.mode, stored)
        noise, columns = noise + expansion.noise, [expansion.pseudo_data - design.offset]
        columns += [expansion.adjoint_data] if one.mode and one.mode.adjoint else []
    else:
        columns = [model._link.forward(observed) - design.offsets_of(groups)]
    table = np.column_stack([regressors, *columns])
    if model._variations or len(design.scales) > 1:
        table /= factors[:, None]
    if mixing is not None:
        table, children = table @ mixing, [child.mixed(mixing) for child in children]
    noise = noise / factors**2
    pooled = pool(len(tree.points), points, table, noise)
    if header.levels and not noise.all():
        _check_exact_repeats(header, tree.points[points], table - pooled.columns[points], noise)

    kernel = kernel_of(model, header, derivatives=derivatives)
    data = Data(local.scaled(kernel), pooled.columns, pooled.noise)
    first_own = int(np.searchsorted(rows, part.first_own_row))
    by_row = (rows, first_own, regressors, factors, table, noise, observed, expansion)
    return Posed(one, header, part, local, kernel, data, children, pooled, *by_row)


def _check_exact_repeats(header: Header, places: Floats, residuals: Floats, noise: Floats) -> None:
    """Which repeats conflict depends on whose nuggets are zero, so the store cannot tell."""
    if (unequal := (noise == 0) & (residuals != 0).any(axis=1)).any():
        raise ModelError(
            f"The site at {header.geometry.describe(places[unequal.argmax()].tolist())} is "
            "repeated with different values, which a nugget of zero cannot explain. Give or fit a "
            "positive one."
        )
