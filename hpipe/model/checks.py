"""Checks on the numbers that users give to models and methods."""

from __future__ import annotations

import math
import numbers
import secrets
from typing import Any

import numpy as np

from hpipe.errors import ModelError


def finite(name: str, value: Any) -> float:
    """Return the value as a plain float."""
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    if isinstance(value, int) and abs(value) > 1e308:
        raise ModelError(f"{name} is about 1e{math.log10(abs(value)):.0f}. Give a smaller number.")
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ModelError(f"{name} is {value!r}. Give a finite number.")
    return float(value)


def positive(name: str, value: Any, most: float = math.inf) -> float:
    """Return the value as a plain float in (0, most]."""
    number = finite(name, value)
    if not 0 < number <= most:
        limit = f" and at most {most:g}" if most < math.inf else ""
        raise ModelError(f"{name} is {number:g}. Give a positive number{limit}.")
    return number


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Return the value as a plain int in [least, most]."""
    number = finite(name, value)
    if number != int(number) or not least <= number <= most:
        span = f"from {least} to {most:.0f}" if most < math.inf else f"of at least {least}"
        raise ModelError(f"{name} is {value!r}. Give a whole number {span}.")
    return int(value)


def seed_of(seed: Any) -> int:
    """Return the seed as a plain int, or a fresh one for None."""
    if seed is None:
        return secrets.randbits(52)
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ModelError(f"seed is {seed!r}. Give a whole number from 0 to 2**63 - 1.")
    return int(seed)
