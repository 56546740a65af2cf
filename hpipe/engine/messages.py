"""What a part of the tree sends to others: messages, posteriors, factors, and its failure."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.kernel.covariance import Covariance
from hpipe.engine.primitives.callback import answer_of
from hpipe.errors import NumericalError

#: Returns the factors that the upward pass kept, or nothing if they are to be found again.
Factors = Callable[[], Sequence[Floats]]
#: A triangle is packed so many rows at a time, each from the diagonal of the first.
_STRIP = 48


def singular(kernel: Covariance) -> NumericalError:
    """Return the error of a failed factorization, unless a kernel's own function failed first."""
    own = " A Custom kernel must also be positive definite." * bool(answer_of(kernel.handle))
    return NumericalError(
        "The covariance matrix is singular to working precision: some sites are too close together "
        "for so smooth a kernel and so small a nugget. Give a nugget of at least 1e-8 times the "
        f"variance, a shorter range, or a rougher kernel.{own}"
    )


class Message(NamedTuple):
    """What a subtree's data say of its given points."""

    #: J over the given points, `packed`.
    precision: Floats
    #: h over the given points: (b, columns).
    load: Floats

    def mixed(self, mixing: Floats) -> Message:
        """Return the message that these combinations of the columns would have sent."""
        return Message(self.precision, self.load @ mixing)


def packed(square: Floats) -> Floats:
    """Return a copy of the upper triangle, in little over half the room."""
    n = len(square)
    flat = np.empty(sum(min(_STRIP, n - i) * (n - i) for i in range(0, n, _STRIP)))
    for strip, stretch in _strips(square, flat):
        stretch[:] = strip
    return flat


def unpack(flat: Floats, square: Floats) -> None:
    """Fill the upper triangle. Below the diagonal is scratch."""
    for strip, stretch in _strips(square, flat):
        strip[:] = stretch


def _strips(square: Floats, flat: Floats) -> Iterator[tuple[Floats, Floats]]:
    for i in range(0, len(square), _STRIP):
        strip = square[i : i + _STRIP, i:]
        yield strip, flat[: strip.size].reshape(strip.shape)
        flat = flat[strip.size :]


class Posterior(NamedTuple):
    """The law of the field less the data at a subtree's given points."""

    mean: Floats
    covariance: Floats


class Keeper(Protocol):
    """Takes copies of a part's factors, which last only until the next call."""

    def inner(self, index: int, pivot: Floats) -> None:
        """Take an inner node's [C, W]."""

    def leaf(
        self, index: int, points: Floats, white: Floats, upper: Floats, root: Floats, spread: Floats
    ) -> None:
        """Take what `condition_leaf` leaves, and the posterior covariance of the given points."""
