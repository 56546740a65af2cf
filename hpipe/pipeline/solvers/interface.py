"""What a solver does. Everything above this package reaches the algebra through these alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from dask.task_spec import TaskRef

from hpipe.arrays import Floats
from hpipe.engine.messages import Factors, Message, Posterior
from hpipe.engine.square_root import SquareRoot
from hpipe.runtime.graph import Where
from hpipe.store.manifest import Manifest

if TYPE_CHECKING:
    from hpipe.pipeline.solvers.objective import Objective
    from hpipe.pipeline.solvers.problems import Posed
    from hpipe.pipeline.solvers.walk import Conditioned, Walk


class Problem(Protocol):
    """The algebra of one part. `given` is the posterior of its given points, if it has any."""

    def posteriors(self, given: Posterior | None) -> list[Posterior]:
        """Return the posterior of each child's given points."""

    def precisions(self, given: Posterior | None) -> tuple[Floats, Floats, list[Posterior]]:
        """Return K⁻¹Y and the diagonal of K⁻¹ by point, and the children's posteriors."""

    def predict(
        self, given: Posterior | None, places: Floats, scaled: Floats, factors: Factors = tuple
    ) -> tuple[Floats, Floats]:
        """Return each column's kriged mean (targets, columns), and the kriging variance.

        The targets come in planning coordinates, and in the kernel's units.
        """

    def averages(self, forces: Floats, first: int) -> tuple[Message, Floats, Floats]:
        """Return the message, and this part's shares of aᵀm for each data column and of aᵀPa.

        The columns from `first` on have no data, and their `forces` are the weights a.
        """

    def draw_prior(self, field: Floats) -> None:
        """Turn standard normals (points, draws) into draws. The given points hold theirs."""

    def draw_posterior(self, field: Floats, mixing: Floats, more: Callable[[], Floats]) -> None:
        """The same for the field less the data, which are the columns times `mixing`.

        `more` returns a second set of normals.
        """


class Solver(Protocol):
    """A way to do a store's algebra. It travels with every task, so it holds no data."""

    #: How closely it holds the kernel's entries, if it approximates them.
    @property
    def tolerance(self) -> float: ...

    def where(self, manifest: Manifest) -> Where:
        """Return where a likelihood's graph runs best."""

    def problem(self, posed: Posed) -> Problem:
        """Return the algebra of a part."""

    def add_reports(self, walk: Walk) -> dict[int, TaskRef]:
        """Add the tasks whose Outcomes hold each part's message, and the Sums under it."""

    def add_sums(self, walks: list[Walk]) -> list[TaskRef]:
        """Add tasks whose Outcomes hold Sums that add up to those of all the passes."""

    def add_gradient(self, conditioned: Conditioned, objective: Objective) -> TaskRef:
        """Add the task that gives the objective's derivative in every parameter."""

    def square_root(self, walk: Walk) -> SquareRoot:
        """Return G, with G Gᵀ the covariance of the rows that the pass observes."""
