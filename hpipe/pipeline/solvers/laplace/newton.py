"""The search for the mode of the latent field, and of the mean's coefficients.

With a flat prior the coefficients are part of the mode. That is what predictions and the
restricted likelihood take. The plain likelihood is instead maximised over them, and its log
determinant pulls on them too: that pull is the *tilt*, which the steps follow as they go.
"""

from __future__ import annotations

import contextlib
import dataclasses
import enum
import math
from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import DataError, NumericalError
from hpipe.model.mean import Solution
from hpipe.model.model import Model
from hpipe.pipeline.solvers.laplace.steps import (
    REACHES,
    Passes,
    Progress,
    Wanted,
    merits_along,
    take_step,
)
from hpipe.pipeline.solvers.modes import Mode
from hpipe.runtime.progress import counted

#: The most steps from another model's mode, from a family's start, and if it is not concave.
_MOST_WARM_STEPS, _MOST_STEPS, _MOST_SLOW_STEPS = 15, 80, 400
#: A step shorter than this, in posterior sds, is not checked for a gain, which rounding may hide.
_SHORT = 0.03
#: The tilt is first worked out once a step has moved each η by about this many of its own sds.
_NEAR = 0.05
#: The error for each site that a value of large data may have. Small data are held far closer.
_VALUE_ERROR = 2e-7


def tolerance_for(passes: Passes) -> float:
    """Return the length of a step, in posterior sds, at which the search ends."""
    store, one, _ = passes.each[0]
    assert one.model._law
    least = 1e-7 if one.model._law.concave else 1e-6
    return float(np.clip(1e-3 * (store.manifest.n_sites / 3e4) ** 2, least, 1e-3))


@dataclass
class Summit:
    """Where a search stands, and all that a search for a like model may start from."""

    mode: Mode | None
    tilt: Floats
    #: The tilt's derivative in the coefficients, as far as it has been seen.
    bend: Floats

    @staticmethod
    def cold(width: int) -> Summit:
        return Summit(None, np.zeros(width), np.zeros((width, width)))


class Goal(enum.Enum):
    """What a search is for."""

    MODE = enum.auto()
    VALUE = enum.auto()
    #: The mode, with the variances in its tables.
    GRADIENT = enum.auto()


def find_mode(
    passes: Passes, goal: Goal, reml: bool, last: Summit | None = None
) -> tuple[Summit, Solution]:
    """Return the mode and the likelihood.

    A family that may have several modes always begins at its own start, so that the answer never
    depends on the `last`.
    """
    law = passes.each[0][1].model._law
    assert law
    if last and law.concave:
        with contextlib.suppress(NumericalError, DataError):
            return _Search(passes, dataclasses.replace(last), goal, reml).run(_MOST_WARM_STEPS)
    search = _Search(passes, Summit.cold(passes.design.width), goal, reml)
    return search.run(_MOST_STEPS if law.concave else _MOST_SLOW_STEPS)


class _Search:
    def __init__(self, passes: Passes, at: Summit, goal: Goal, reml: bool) -> None:
        self.passes, self.at, self.reml, self.variances = passes, at, reml, goal is Goal.GRADIENT
        self.model: Model = passes.each[0][1].model
        self.tolerance, self.is_warm = tolerance_for(passes), at.mode is not None
        #: A value from a cold start may end once it is within this, to second order in the step.
        self.enough = 0.0
        if goal is Goal.VALUE and not self.is_warm and self.model._law and self.model._law.concave:
            sites = passes.each[0][0].manifest.n_sites
            self.enough = _VALUE_ERROR * sites * min(sites / 5e4, 1.0) ** 3
        #: Whether the tilt is still to be followed. A value alone is flat in it.
        self.tilting = not reml and passes.design.width > 0
        self.slack = self.tolerance if self.variances else 0.3 * math.sqrt(self.tolerance)
        #: The lengths of the steps so far.
        self.lengths: list[float] = []
        #: The coefficients and the tilt at the last step that found one, and that step's length.
        self.seen: tuple[Floats, Floats, float] | None = None
        #: The last move of the coefficients, and how long the next may be, in their sds.
        self.moved, self.reach = 0 * at.tilt, math.inf

    def run(self, most: int) -> tuple[Summit, Solution]:
        at, constant, count = self.at, 0.0, 1.0
        for number in counted(range(most), "mode", expected=7):
            wanted = Wanted(not number, self._wants_variances(count), self.reml)
            before = at.mode.coefficients if at.mode else None
            at.mode, solution, progress = take_step(self.passes, at.mode, at.tilt, wanted)
            before = solution.coefficients if before is None else before
            constant, count = constant + progress.constant, solution.count
            self._check(progress)
            self.lengths.append(math.sqrt(progress.moved))
            if number and self._overshot(progress, before):
                self._shorten(before)
                continue
            pull = solution.factor.T @ (progress.tilt - at.tilt) * self.tilting
            if wanted.variances and progress.doubt + pull @ pull < self.enough:
                return at, _likelihood(solution, progress, constant + float(pull @ pull) / 2)
            if self.tilting and wanted.variances and self._follow(solution, progress, before):
                continue
            known = wanted.variances or not (self.variances or self.tilting)
            if known and has_settled(self.lengths, self.tolerance, self.model):
                return at, _likelihood(solution, progress, constant)
        raise NumericalError(
            f"The mode of the latent field was not found in {most} steps. Give the model a smaller "
            "variance or a nugget, and check that its mean is on the latent scale."
        )

    def _wants_variances(self, count: float) -> bool:
        """They make a step half as dear again, so they wait until it may be the last."""
        expected = self._expected()
        near = bool(self.lengths) and (self.is_warm or expected < _NEAR**2 * math.sqrt(count))
        last = self.variances and expected < 30 * self.tolerance
        return last or (near and self.tilting) or self.tolerance < expected < math.sqrt(self.enough)

    def _expected(self) -> float:
        """Return about how long the next step will be, if the last two tell."""
        if not self.lengths:
            return math.inf
        last, earlier = self.lengths[-1], self.lengths[-2:][0]
        if has_settled(self.lengths, 0.0, self.model):
            return 0.0
        sites = self.passes.each[0][0].manifest.n_sites
        shrinks = min(last / earlier, 1.0) ** 2 if len(self.lengths) > 1 and earlier else 1.0
        return last * (min(shrinks, last / math.sqrt(sites)) if len(self.lengths) == 1 else shrinks)

    def _check(self, progress: Progress) -> None:
        law = self.model._law
        assert law
        variance = sum(term.variance for term in self.model._levels.kernel.terms)
        if law.concave and progress.vaguest > 1e4 + 1e2 * variance:
            raise DataError(
                "The mean cannot be estimated: it separates some values perfectly, so a "
                f"coefficient of the {law.name} model is infinite. A covariate may foretell the "
                "outcome, or a class may have only zeros. Drop that covariate, or merge that class."
            )
        if not math.isfinite(progress.moved):
            raise NumericalError(
                "The latent field overflows. Check that the model's mean and variance are on the "
                "latent scale."
            )

    def _overshot(self, progress: Progress, before: Floats) -> bool:
        assert self.at.mode
        old, new = progress.merits
        gain = new - old + self.at.tilt @ (self.at.mode.coefficients - before)
        return self.lengths[-1] > _SHORT and not gain > -1e-12 * abs(old)

    def _shorten(self, before: Floats) -> None:
        """Stop at the highest place along the last step."""
        mode = self.at.mode
        assert mode
        change = mode.coefficients - before
        merits = merits_along(self.passes, mode, before) + REACHES * (self.at.tilt @ change)
        reach = float(REACHES[1:][np.argmax(np.nan_to_num(merits[1:], nan=-np.inf))])
        self.at.mode = Mode(mode.place, before + reach * change, reach)

    def _follow(self, solution: Solution, progress: Progress, before: Floats) -> bool:
        """Move the coefficients to where the tilt will balance them. Returns whether it moved."""
        at, root, length = self.at, solution.factor, self.lengths[-1]
        assert at.mode
        white = np.linalg.pinv(root)
        if self.seen:  # Broyden's update, if the coefficients moved far more than all else
            moved = white @ (before - self.seen[0])
            if np.linalg.norm(moved) > 3 * max(length, self.seen[2], self.tolerance):
                missed = progress.tilt - self.seen[1] - at.bend @ (before - self.seen[0])
                at.bend = at.bend + np.outer(missed, moved @ white) / (moved @ moved)
        self.seen = before, progress.tilt, length
        values, vectors = np.linalg.eigh(root.T @ (at.bend + at.bend.T) @ root / 2)
        pull = root.T @ (progress.tilt + at.bend @ (solution.coefficients - before) - at.tilt)
        step = vectors @ (vectors.T @ pull / (1 - np.clip(values, -20, 0.7)))
        if np.linalg.norm(step) < max(
            self.slack, 1e-3 * has_settled(self.lengths, 0.0, self.model)
        ):
            self.tilting = self.variances or length > self.slack
            return False
        last = white @ self.moved
        if step @ last < 0:  # the balance lies between
            self.reach = min(self.reach, float(np.linalg.norm(last)) / 2)
        step *= min(self.reach / float(np.linalg.norm(step)), 1.0)
        shift = self.moved = root @ step
        at.tilt = at.tilt + white.T @ step
        at.mode = Mode(at.mode.place, solution.coefficients + shift, shift=shift)
        return True


def _likelihood(solution: Solution, progress: Progress, constant: float) -> Solution:
    """Put Laplace's terms in the place of the pseudo-data's."""
    gaussian = solution.count * math.log(2 * math.pi)
    beyond = progress.fits[1] + constant + (gaussian - progress.logdet) / 2
    return dataclasses.replace(solution, square=float(progress.squares[1]), beyond=float(beyond))


def has_settled(lengths: list[float], tolerance: float, model: Model) -> bool:
    """Return whether the last step was short enough, or rounding keeps it from shrinking."""
    assert model._law
    patience = 3 if model._law.concave else 40
    stalled = len(lengths) > patience and min(lengths[-patience:]) > min(lengths[:-patience]) / 2
    return lengths[-1] <= tolerance or (stalled and lengths[-1] < _SHORT)
