"""The names that users and files know parameters by. No other module makes or parses one.

One kernel has `variance`, `range` (or `range[0]`, `range[1]`, ...), `angle` and its shape
parameters. In a sum or a product each name begins with `kernel[i].`, and in a product
within a sum with `kernel[i][j].`. Then come `nugget` and any `log_sd[covariate]`.
A Varying's level has the parameter's own name, and its slopes are such as `log_range[covariate]`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TypeVar

from hpipe.model.parameters.tree import KERNEL, Parameter, Path, Step

T = TypeVar("T")


def name_of(path: Path, under: tuple[Step, ...] = ()) -> str:
    """Return a parameter's name. `under` is the way to its model, where there are several."""
    steps = (*under, *(() if path.owner == KERNEL else path.owner), path.field)
    name = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps)[1:]
    if path.entry is None:
        return name
    labels = path.entry if isinstance(path.entry, tuple) else (path.entry,)
    return f"{name}[{','.join(map(str, labels))}]"


def by_name(table: Mapping[Path, T]) -> dict[str, T]:
    return {name_of(path): value for path, value in table.items()}


def paths_by_name(parameters: Iterable[Parameter]) -> dict[str, Path]:
    return {name_of(one.path): one.path for one in parameters}


def paths_meant(name: str, known: Mapping[str, Path]) -> list[Path]:
    """Return the parameter of this name, or else every entry of the field of this name."""
    if name in known:
        return [known[name]]
    return [path for other, path in known.items() if other.startswith(f"{name}[")]


def field_in(name: str) -> str:
    """Return the field that a name ends in: "range" for "kernel[1].range[0]"."""
    stem = name.rpartition("[")[0] if name.endswith("]") else name
    return stem.rpartition(".")[2]
