"""The errors and warnings that hpipe raises."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class HpipeError(Exception):
    """A mistake that the user can mend. The message names the cause and the remedy."""


class DataError(HpipeError, ValueError):
    """The observations or targets cannot be used as given."""


class ModelError(HpipeError, ValueError):
    """The model or method is incomplete or invalid."""


class StoreError(HpipeError):
    """A store or an output is missing, unfinished, damaged or in the way."""


class NumericalError(HpipeError, ArithmeticError):
    """The model's covariance cannot be factorized at these sites."""


class HpipeWarning(UserWarning):
    """A result that needs a second look."""


def choices(wrong: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the nearest of the known names, and lists them."""
    names = [str(name) for name in known]
    by_lower_case = {name.lower(): name for name in names}
    close = difflib.get_close_matches(str(wrong).lower(), by_lower_case, n=1)
    guess = f"Did you mean {by_lower_case[close[0]]!r}? " if close else ""
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return f"{guess}The choices are: {listed or 'none'}."
