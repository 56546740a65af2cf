"""The nuggets of several variables or instruments, and their correlations at a shared place.

The engine takes independent noise. So with R the correlations and λ its least eigenvalue, a row at
a shared place keeps λ of its nugget as noise. The rest, from R - λI, is one more term of the
kernel, which is zero between different places.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import ModelError
from hpipe.model.kinds import Kinds
from hpipe.model.parameters import entries
from hpipe.model.parameters.kinds import CORRELATIONS, NUGGET, Kind
from hpipe.model.parameters.tree import Field, Gradient, Path

if TYPE_CHECKING:
    from hpipe.model.model import Model

CORRELATION = "nugget_correlation"
_LEVEL = Kind(may_vanish=True)


def checked(nugget: Any, correlation: Any) -> tuple[Any, Any]:
    """Return a model's two fields, given a nugget for each group, or their covariance."""
    if entries.is_matrix(nugget):
        if correlation is not None:
            raise ModelError(
                f"A matrix of nuggets holds their correlations. Leave out {CORRELATION}."
            )
        nugget, correlation = entries.split_covariance("nugget", nugget)
    return entries.each_checked("nugget", _LEVEL, nugget), correlation


def fields_of(model: Model, kinds: Kinds) -> dict[str, Field]:
    """Correlations are estimated with the nuggets, if any place has several variables."""
    found = {}
    if kinds.groups:
        found["nugget"] = Field(NUGGET, entries.each_of("nugget", model.nugget, kinds.groups))
    elif entries.is_several(model.nugget):
        raise ModelError(
            f"nugget is {model.nugget!r}, and the data have one variable and one instrument. Give "
            "a number, or leave it out."
        )
    if model.nugget_correlation is not None and not kinds.variables:
        raise ModelError(f"Only several variables have a {CORRELATION}. Leave it out.")
    if model.nugget_correlation is not None or (model.nugget is None and kinds.shared):
        pairs = entries.pairs_of(CORRELATION, model.nugget_correlation, kinds.variables)
        found[CORRELATION] = Field(CORRELATIONS, pairs)
    return found


@dataclass(frozen=True)
class Nuggets:
    """Those of a complete model, by group."""

    kinds: Kinds
    levels: Floats
    correlations: Floats | None

    @staticmethod
    def of(model: Model, kinds: Kinds) -> Nuggets:
        if not kinds.groups:
            return Nuggets(kinds, np.array([model._levels.nugget or 0.0]), None)
        fields = fields_of(model, kinds)
        levels = np.array([*fields["nugget"].entries.values()], float)
        if CORRELATION not in fields:
            return Nuggets(kinds, levels, None)
        return Nuggets(
            kinds, levels, entries.correlation_matrix(fields[CORRELATION].entries, len(levels))
        )

    @property
    def are_tied(self) -> bool:
        """Whether the kernel needs a term for them."""
        return self.correlations is not None and self.kinds.shared

    @property
    def own_share(self) -> float:
        """λ."""
        if self.correlations is None:
            return 1.0
        return max(float(np.linalg.eigvalsh(self.correlations)[0]), 0.0)

    @property
    def _scales(self) -> Floats:
        return np.asarray(np.sqrt(np.outer(self.levels, self.levels)))

    @property
    def tied(self) -> Floats:
        """The covariance of the term in the kernel."""
        assert self.correlations is not None
        return self._scales * (self.correlations - self.own_share * np.eye(len(self.levels)))

    def root(self) -> Floats:
        """Return G, with G Gᵀ the whole covariance at one place."""
        assert self.correlations is not None
        values, vectors = np.linalg.eigh(self.correlations)
        return np.asarray(
            np.sqrt(self.levels)[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
        )

    def gradient(self, by_noise: Floats, by_tied: Floats | None) -> Gradient:
        """`by_noise` (groups, 2) is the derivative in the noise of unshared rows, and of shared."""
        names, by_level = self.kinds.groups, by_noise @ [1.0, self.own_share]
        if not names:
            return {Path((), "nugget"): float(by_level[0])}
        by_pair = np.zeros((len(names), len(names)))
        if by_tied is not None and self.correlations is not None:
            logarithmic = by_tied * self.tied
            crossed = (logarithmic + logarithmic.T).sum(axis=1) / 2 - np.diag(logarithmic)
            by_level += crossed / np.where(self.levels > 0, self.levels, np.inf)
            by_level += np.diag(by_tied) * (1 - self.own_share)
            least = np.linalg.eigh(self.correlations)[1][:, 0]
            by_share = self.levels @ (by_noise[:, 1] - np.diag(by_tied))
            by_pair = by_tied * self._scales + by_share * np.outer(least, least)
        found = {
            Path((), "nugget", name): float(one) for name, one in zip(names, by_level, strict=True)
        }
        if self.correlations is not None:
            pairs = zip(
                entries.pairs_of(CORRELATION, None, names),
                entries.pair_slopes(by_pair),
                strict=True,
            )
            found |= {Path((), CORRELATION, pair): float(one) for pair, one in pairs}
        return found
