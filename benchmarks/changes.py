"""Workers come, go and die, and the answers must stay the same.

python -m benchmarks.changes
"""

from __future__ import annotations

import os
import signal
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from distributed import WorkerPlugin

import hpipe
from benchmarks.timing import at_most
from hpipe.pipeline.solvers import branches

METHOD = hpipe.Separators(2, 16, subtree=100)
MODEL = hpipe.Model(hpipe.Matern(1.0, 0.2, 1.5), 0.5)
COUNTS = hpipe.Model(hpipe.Matern(0.5, 0.2, 1.5), 0.01, family="poisson")
TARGETS = hpipe.grid(x=(0, 1, 0.1), y=(0, 1, 0.1))
#: A step of each kind of pass: of `prepare`, a fit, a map, a family, a validation and draws.
STEPS = ("plan", "gradient", "krige", "newton", "adjoint", "rim", "leave-out", "draw")


def source() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    sites = rng.random((700, 2))
    return sites, rng.poisson(np.exp(1 + np.sin(9 * sites[:, 0])))


def answers() -> np.ndarray:
    """Return the results of every kind of pass, with tasks that take whole branches."""
    with mock.patch.object(branches, "_DEPTHS", (2, 2)), warnings.catch_warnings(action="ignore"):
        obs = hpipe.prepare(source(), method=METHOD)
        fit = hpipe.fit(hpipe.Model(hpipe.Matern(1.0, nu=1.5), 0.5), obs, sample=0.6)
        value, slopes = hpipe.loglik(COUNTS, obs, gradient=True)
        found = [
            [fit.loglik, value, *slopes.values()],
            *(hpipe.krige(model, obs, TARGETS).to_array() for model in (fit.model, COUNTS)),
            hpipe.cross_validate(MODEL, obs).to_array(),
            hpipe.simulate(MODEL, TARGETS, given=obs, seed=0),
        ]
        return np.concatenate([np.asarray(one).ravel() for one in found])


class _Killer(WorkerPlugin):
    """Kills the worker that first ends a task of each of some steps, with all that it holds."""

    def __init__(self, folder: Path, steps: tuple[str, ...]) -> None:
        self.folder, self.steps = folder, steps

    def transition(self, key, start, finish, **_) -> None:
        for step in self.steps if (start, finish) == ("executing", "memory") else ():
            if f"{step}-" in key[0] and not (self.folder / step).exists():
                (self.folder / step).touch()
                os.kill(os.getpid(), signal.SIGKILL)


def with_kills(folder: Path, steps: tuple[str, ...] = STEPS) -> np.ndarray:
    with hpipe.cluster(2, "1GB") as client:
        client.register_plugin(_Killer(folder, steps))
        found = answers()
    assert {path.name for path in folder.iterdir()} == set(steps), "some step was never reached"
    return found


def on_an_adaptive_cluster() -> np.ndarray:
    """The cluster has shrunk to nothing when the work begins."""
    with hpipe.cluster(1, "1GB") as client:
        pace = {"interval": "100ms", "wait_count": 10, "target_duration": "10ms"}
        adaptive = client.cluster.adapt(minimum=0, maximum=2, **pace)
        while client.nthreads():
            time.sleep(0.1)
        found = answers()
        assert {one["status"] for _, one in adaptive.log} == {"up", "down"}
    return found


if __name__ == "__main__":
    expected = answers()
    with tempfile.TemporaryDirectory() as scratch:
        cases = {"killed workers": with_kills(Path(scratch)), "adaptive": on_an_adaptive_cluster()}
    for name, found in cases.items():
        at_most(f"{name}: the largest change in an answer", np.abs(found - expected).max(), 1e-9)
