"""A second process that compiles the passes of a fit and a map, while this one reads and plans.

It only fills the cache, whose lock on each function makes the caller wait for what is under way.
The caller compiles whatever is missing, so nothing depends on the process, and it ends with the
caller.
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import os
import subprocess
import sys
import threading

import numpy as np
from dask.system import CPU_COUNT

from hpipe.engine.gradient import gradient_pass
from hpipe.engine.upward import upward_pass
from hpipe.jit.cache import is_wanted
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.stationary import Exponential
from hpipe.model.model import Model
from hpipe.pipeline.solvers.problems import Pass, pose
from hpipe.pipeline.solvers.tree import TreeSolver
from hpipe.store.manifest import FIXED_COLUMNS, Header
from hpipe.store.parts import Held, Part
from hpipe.tree.tree import single_leaf

#: With more sites than this a tree is planned, and the caller has that to compile meanwhile.
AHEAD_SITES = 2000
#: With less memory than this, there is none to spare for a second interpreter.
_ROOMY_BYTES = 2e9


@functools.cache
def compile_ahead() -> subprocess.Popen[bytes] | None:
    """Start the process, once, if the cache is cold and the machine has room."""
    cold = is_wanted(upward_pass) and is_wanted(gradient_pass)
    if not cold or CPU_COUNT < 2 or not sys.executable or getattr(sys, "frozen", False):
        return None
    from distributed.system import MEMORY_LIMIT

    if MEMORY_LIMIT < _ROOMY_BYTES:
        return None
    with contextlib.suppress(OSError):
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
        atexit.register(_stop, process, os.getpid())
        print("hpipe: compiling the passes of a fit (once per installation)", file=sys.stderr)
        return process
    return None


def _stop(process: subprocess.Popen[bytes], owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        process.kill()
        process.communicate()


def _end_with_caller() -> None:
    """The pipe closes however the caller ends, even if it is killed."""
    os.read(0, 1)
    os._exit(0)


def _run_each_pass() -> None:
    """Compiled code depends on the types of its arguments alone, so two sites will do."""
    points = np.eye(2)
    part = Part(single_leaf(points), np.ones(2, dtype=np.int64), np.ones((2, FIXED_COLUMNS + 1)))
    header = Header(Geometry(False, ("x", "y")), ((0, 0), (1, 1)), (1, 1), (), (0,), (1,))
    one = Pass(Model(Exponential(1.0, 1.0), 1.0), (0,), TreeSolver())
    problem = pose(Held(part, header), one).on_tree
    problem.gradient(None, 1, directions=False)
    problem.predict(None, points, problem.data.scaled)
    problem.posteriors(None)


if __name__ == "__main__":
    threading.Thread(target=_end_with_caller, daemon=True).start()
    _run_each_pass()
