"""The processor that numba compiles for, which NUMBA_CPU_NAME and its like can change."""

from __future__ import annotations

import functools
from typing import Any

import numba
from llvmlite import binding
from numba.core.codegen import get_host_cpu_features


@functools.cache
def processor() -> tuple[str, str]:
    """Return its name and its features, as LLVM writes them."""
    config: Any = numba.config
    name = binding.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME
    return name, get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES


def has_feature(name: str) -> bool:
    """Return whether compiled code may use this set of instructions, such as "avx512f"."""
    return f"+{name}" in processor()[1].split(",")
