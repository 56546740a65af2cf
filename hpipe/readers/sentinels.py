"""Codes for "no data", such as -9999 and 1e31: those that a user names, and those left unsaid."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr

from hpipe.arrays import Floats
from hpipe.errors import DataError

_CODE = re.compile(
    r"-?(9{3,}(\.9+|\.25)?|99\.9+|3276[78]|65535|1e\+(09|1\d|[2-9]\d|\d{3}))"
    r"|-(99|9\.99+|8888|7777|1e\+0[78]|2\.147484e\+09)"
    r"|-?(9\.9{2,}|9\.96921|3\.4|3\.40282|3\.402823|1\.70141|1\.797693)e\+\d+"
)


@dataclass(frozen=True)
class Extremes:
    """The usual codes at either end of a column, with their counts, and the range of the rest."""

    codes: Counter[float]
    low: float
    high: float

    def __add__(self, other: Extremes) -> Extremes:
        return Extremes(
            self.codes + other.codes, min(self.low, other.low), max(self.high, other.high)
        )

    def check(self, name: str) -> None:
        """Raise if a code stands far from the rest, or stands apart and recurs."""
        span = self.high - self.low
        for code, count in sorted(self.codes.items()) if span >= 0 else ():
            if max(self.low - code, code - self.high) > span * (1.0 if count < 3 else 0.1):
                raise DataError(
                    f"{name!r} is {code:.7g} in {count:,} places, and otherwise lies from "
                    f"{self.low:.4g} to {self.high:.4g}. If that means no data, give "
                    f"missing={code:.7g} (--missing {code:.7g}). If it is real, add NaN to missing "
                    "(--missing nan). Both are options of prepare."
                )


def extremes_of(values: Floats) -> Extremes:
    codes: Counter[float] = Counter()
    values = values if values.dtype.kind == "f" else values.astype(float)
    while True:
        ends = [
            float(pick.reduce(values, axis=None, initial=start))
            for pick, start in ((np.fmin, np.inf), (np.fmax, -np.inf))
        ]
        code = next((end for end in ends if _CODE.fullmatch(f"{end:.7g}")), None)
        if code is None:
            return Extremes(codes, *ends)
        found = values == code
        codes[code], values = int(found.sum()), values[~found]


def extremes_in(variable: xr.Variable) -> Extremes:
    """Return the extremes of a variable, which is read a chunk at a time."""
    if variable.chunks is None:
        return extremes_of(variable.values)
    first, *rest = dask.compute(*map(dask.delayed(extremes_of), variable.data.to_delayed().flat))
    return sum(rest, first)  # type: ignore[no-any-return]


def without_codes(piece: Any, missing: Sequence[float]) -> Any:
    """Return an array with NaN for the `missing` values, as its own type would hold them.

    A huge code also matches its value in single precision, in which files often began.
    """
    if not len(missing):
        return piece
    with np.errstate(over="ignore"):
        flags = np.array(missing, dtype=piece.dtype if piece.dtype.kind == "f" else float)
        huge = [flag for flag in flags if 1e9 <= abs(flag) < np.inf]
        near = [np.abs(piece - flag) <= 3e-7 * abs(flag) for flag in huge]
    return np.where(np.logical_or.reduce([np.isin(piece, flags), *near]), np.nan, piece)


def masked(variable: xr.Variable, missing: Sequence[float]) -> xr.Variable:
    """Return a variable with NaN for the `missing` values. A lazy one stays lazy."""
    variable = variable.to_base_variable()
    if not len(missing) or variable.dtype.kind not in "fiu":
        return variable
    if variable.chunks is None:
        return variable.copy(deep=False, data=without_codes(variable.data, missing))
    dtype = variable.dtype if variable.dtype.kind == "f" else float
    data = variable.data.map_blocks(without_codes, tuple(missing), dtype=dtype)
    return variable.copy(deep=False, data=data)


def codes_of(missing: Any) -> tuple[float, ...]:
    """Return the option `missing` as numbers."""
    try:
        return () if missing is None else tuple(np.array(missing, dtype=float).ravel().tolist())
    except (TypeError, ValueError):
        raise DataError(f"missing is {missing!r}. Give a number or a list of numbers.") from None
