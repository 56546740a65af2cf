"""Limits far above real use, so that a slip of scale is refused at once."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterable
from typing import Any

from hpipe.errors import ModelError
from hpipe.model.checks import whole

#: The least and the most of each option that counts something.
COUNTS = {
    "draws": (1, 10**7),
    "warmup": (0, 10**7),
    "thin": (1, 10**5),
    "chains": (1, 1000),
    "folds": (2, 1000),
}
MOST_MODELS = 10**6
MOST_RANGES = 10**4
MOST_STEPS = 10**8
MOST_DRAWN = 10**11
MOST_MASKED = 10**10
MOST_AVERAGED = 10**9
MOST_ROWS = 10**8
MOST_BLOCKS = 10**12


def at_most(size: int, most: int, what: str) -> None:
    """Raise if more of something is asked for than its limit."""
    if size > most:
        asked = f"{size:,}" if size < 10**30 else f"about 1e{math.log10(size):.0f}"
        raise ModelError(
            f"That asks for {asked} {what}, and the limit is {most:,}. Check for a slip, or split "
            "the work into several runs."
        )


def count(name: str, value: Any, where: str = "") -> int:
    """Return one of the COUNTS as a plain int."""
    least, most = COUNTS[name]
    number = whole(name + where, value, least)
    at_most(number, most, f"as {name}{where}")
    return number


def check_chains(draws: Any, warmup: Any, chains: Any, thin: Any = 1) -> None:
    """Raise unless these are the lengths of chains that can end."""
    steps = count("warmup", warmup) + count("draws", draws) * count("thin", thin)
    at_most(count("chains", chains) * steps, MOST_STEPS, "steps over all chains")


def check_drawn(draws: int, targets: int) -> None:
    """Raise if so many draws at so many targets are more than can be kept."""
    at_most(draws * targets, MOST_DRAWN, f"values ({draws:,} draws at {targets:,} targets)")


def check_sweep(axes: Iterable[Any]) -> None:
    """Raise if the grid of these values has too many models."""
    at_most(math.prod(map(operator.length_hint, axes)), MOST_MODELS, "models in a sweep")


def listed_models(models: Iterable[Any]) -> list[Any]:
    """Return the models of a sweep, from an iterable that may never end."""
    check_sweep([models])
    listed = list(itertools.islice(models, MOST_MODELS + 1))
    at_most(len(listed), MOST_MODELS, "or more models in a sweep")
    return listed
