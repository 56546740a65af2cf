"""Codes for "no data", such as -9999 and 1e31, that a file does not declare."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import DataError

_CODE = re.compile(
    r"-?(9{3,}(\.9+|\.25)?|99\.9+|3276[78]|65535|1e\+(09|1\d|[2-9]\d|\d{3}))"
    r"|-(99|9\.99+|8888|7777|1e\+0[78]|2\.147484e\+09)"
    r"|-?(9\.9{2,}|9\.96921|3\.402823|1\.70141|1\.797693)e\+\d+"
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
                    "(--missing nan)."
                )


def extremes_of(values: Floats) -> Extremes:
    codes: Counter[float] = Counter()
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
