"""The posterior of the covariance parameters: `mcmc` samples it, and `evidence` integrates it.

An estimated mean has a flat prior and is integrated out, which leaves the restricted likelihood.
"""

from __future__ import annotations

import itertools
import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from hpipe import __version__, limits
from hpipe.arrays import Floats
from hpipe.errors import HpipeWarning, ModelError, NumericalError
from hpipe.inference.bayes.diagnostics import diagnose
from hpipe.inference.bayes.metropolis import Proposals
from hpipe.inference.bayes.priors import Priors, priors_for
from hpipe.inference.fitting import optimise
from hpipe.inference.fitting.fit import fit_store
from hpipe.inference.fitting.optimise import Trial
from hpipe.inference.fitting.pilot import Pilot
from hpipe.inference.fitting.summary import mean_names
from hpipe.inference.resuming import Recall
from hpipe.model.checks import seed_of
from hpipe.model.mean import Design, Solution
from hpipe.model.model import Model, check_model
from hpipe.model.parameters.names import by_name
from hpipe.pipeline.observations import Observations, check_plan, store_of
from hpipe.pipeline.solvers.objective import Objective
from hpipe.pipeline.solvers.problems import design_for
from hpipe.pipeline.support import check_values
from hpipe.runtime import progress

#: Quadrature leaves out what is this far below the top, and takes so many parameters.
_DEPTH, _MOST_INTEGRATED, _MOST_NODES = 13.0, 4, 20_000


@dataclass
class _Posterior:
    priors: Priors
    recall: Recall
    failures: list[NumericalError] = field(default_factory=list)

    def __call__(self, points: Floats) -> tuple[Floats, list[Any]]:
        """Return the log density at each point, and the mean's solution there."""
        found = self.recall.solutions(
            [self.priors.model_of(row) for row in self.priors.values_at(points)], reml=True
        )
        self.failures += [one for one in found if isinstance(one, NumericalError)]
        values = [
            -math.inf if isinstance(one, NumericalError) else one.loglik(reml=True) for one in found
        ]
        return values - (points**2 + math.log(2 * math.pi)).sum(axis=1) / 2, found

    def _trial(self, point: Floats) -> Trial | None:
        below, values, above = self.priors.values_at(point + np.array([[-1e-5], [0], [1e-5]]))
        try:
            solution, slopes = self.recall.evaluate(
                self.priors.model_of(values), Objective(reml=True), True
            )
        except NumericalError:
            return None
        gradient = (above - below) / 2e-5 * [slopes[path] for path in self.priors.laws]
        return Trial(point, solution.loglik(reml=True) - float(point @ point) / 2, gradient - point)

    def peak(self) -> tuple[Floats, Floats]:
        """Return the mode, and a square root of the covariance of the normal approximation."""
        store, p = self.recall.store, len(self.priors.laws)
        model = self.priors.parameters.root
        rough = fit_store(model, store, None, True, Pilot(store).evaluate, guided=False)
        estimates = np.array([rough.estimates[name] for name in by_name(self.priors.laws)])
        start = np.clip(self.priors.point_of(estimates), -2.5, 2.5)
        if (best := self._trial(start) or self._trial(np.zeros(p))) is None:
            raise NumericalError(
                "The covariance is singular at the priors' medians. Give other priors, or a nugget."
            )
        bounds = np.full(p, -7.0), np.full(p, 7.0)
        curvature = np.eye(p) * store.manifest.n_sites / 20
        for most in (0, 40, 20):
            best, curvature = optimise.climb(self._trial, best, curvature, bounds, 0.01, most)
            curvature = optimise.curvature_at(self._trial, best, curvature, bounds)
        check_plan(self.priors.model_of(self.priors.values_at(best.point[None])[0]), store)
        values, vectors = np.linalg.eigh(curvature)
        return best.point, vectors / np.sqrt(np.maximum(values, 1.0))

    def warn(self) -> None:
        if self.failures:
            warnings.warn(
                f"{len(self.failures)} parameter values were treated as impossible. "
                f"{self.failures[0]}",
                HpipeWarning,
                stacklevel=3,
            )


def _posterior(
    model: Model, obs: Observations, priors: Mapping[str, Any] | None, store: Any
) -> _Posterior:
    source = store_of(obs)
    check_model(model)
    check_values(model, source)
    return _Posterior(priors_for(model, source.manifest.header, priors), Recall(source, store))


def mcmc(
    model: Model,
    obs: Observations,
    *,
    priors: Mapping[str, Any] | None = None,
    draws: int = 1000,
    warmup: int = 300,
    chains: int = 4,
    seed: int | None = None,
    store: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Sample the parameters that the model leaves out, and the mean's coefficients.

    Returns a Dataset over `chain` and `draw`, which ArviZ reads. Each variable has the
    attributes `r_hat` and `ess`.

    priors: a scipy.stats distribution by parameter name. The others get wide defaults.
    store: a folder or URL that keeps every likelihood. With the same seed, a later run goes on
        where this one stopped. There, the seed is 0 if left out.
    """
    limits.check_chains(draws, warmup, chains)
    draws, warmup, chains = int(draws), int(warmup), int(chains)
    seed = seed_of(0 if seed is None and store is not None else seed)
    posterior, random = _posterior(model, obs, priors, store), np.random.default_rng(seed)
    if not (names := list(by_name(posterior.priors.laws))):
        raise ModelError(
            "The model gives every parameter, so there is nothing to sample. Leave some out."
        )
    proposals = Proposals(*posterior.peak())
    points = proposals.starts(chains, random)
    density, solutions = posterior(points)
    if not np.isfinite(density).all():
        points = np.tile(proposals.centre, (chains, 1))
        density, solutions = posterior(points)
    header = posterior.recall.store.manifest.header
    design = design_for(model, header)
    names += mean_names(design, header)
    kept, accepted = [], 0
    with progress.bar("mcmc", unit="step", total=warmup + draws) as counter:
        for step in range(-warmup, draws):
            trials, correction = proposals.propose(points, random)
            tried, found = posterior(trials)
            moves = np.log(random.random(chains)) < tried - density + correction
            points = np.where(moves[:, None], trials, points)
            density = np.where(moves, tried, density)
            solutions = [
                new if move else old for move, new, old in zip(moves, found, solutions, strict=True)
            ]
            if step < 0:
                proposals.learn(points, moves)
            else:
                means = [_drawn_mean(design, one, random) for one in solutions]
                kept.append(np.hstack([posterior.priors.values_at(points), means]))
                accepted += int(moves.sum())
            counter.update()
    posterior.warn()
    columns = zip(names, np.array(kept).T, strict=True)
    result = xr.Dataset(
        {name: (("chain", "draw"), column) for name, column in columns},
        {"chain": np.arange(chains), "draw": np.arange(draws)},
        {"hpipe_version": __version__, "seed": seed, "acceptance": accepted / (draws * chains)},
    )
    diagnose(result, map(str, result))
    return result


def _drawn_mean(design: Design, solution: Solution, random: np.random.Generator) -> Floats:
    normals = random.standard_normal(solution.factor.shape[1])
    return design.raw(solution.coefficients + solution.factor @ normals)


def evidence(
    model: Model,
    obs: Observations,
    *,
    priors: Mapping[str, Any] | None = None,
    store: str | os.PathLike[str] | None = None,
) -> float:
    """Return the log of the likelihood integrated over the parameters that the model leaves out.

    It takes up to four of them, with `priors` and `store` as in `mcmc`, and warns if its own
    error may pass 0.01. Models with an estimated mean compare only if that mean is the same.
    """
    posterior = _posterior(model, obs, priors, store)
    if (p := len(posterior.priors.laws)) > _MOST_INTEGRATED:
        raise ModelError(
            f"Quadrature takes at most {_MOST_INTEGRATED} parameters, and the model leaves out "
            f"{p}. Give some."
        )
    if not p:
        return posterior.recall.evaluate(model, Objective(reml=True), False)[0].loglik(reml=True)
    centre, root = posterior.peak()
    for step in (1.0, 0.5, 0.25):
        nodes = _flood(posterior, centre, step * root)
        values, odd = np.array(list(nodes.values())), np.sum(list(nodes), axis=1) % 2 == 1
        # The two colours of the lattice are coarser rules, each with far more error than both.
        doubt = math.inf
        if len(nodes) < _MOST_NODES:
            doubt = abs(logsumexp(values[odd]) - logsumexp(values[~odd])) / 2
        if doubt < 0.01 or len(nodes) * 2**p > _MOST_NODES:
            break
    posterior.warn()
    if not doubt < 0.01:
        warnings.warn(
            f"The log evidence may be off by {doubt:.2g}. Give tighter priors, or fix a parameter.",
            HpipeWarning,
            stacklevel=2,
        )
    return float(logsumexp(values) + np.linalg.slogdet(step * root)[1])


def _flood(posterior: _Posterior, centre: Floats, axes: Floats) -> dict[tuple[int, ...], float]:
    """Return the log density on a lattice, spreading from the centre for as long as it matters."""
    nodes: dict[tuple[int, ...], float] = {}
    edge = [(0,) * len(centre)]
    steps = np.vstack([np.eye(len(centre)), -np.eye(len(centre))]).astype(int)
    for _ in progress.counted(itertools.count(), "evidence", expected=8 * len(centre)):
        if not edge or len(nodes) >= _MOST_NODES:
            break
        nodes |= zip(edge, posterior(centre + np.array(edge) @ axes.T)[0].tolist(), strict=True)
        floor = max(nodes.values()) - _DEPTH
        kept = [node for node in edge if nodes[node] > floor]
        around = {tuple(near) for node in kept for near in (node + steps).tolist()}
        edge = sorted(around - set(nodes))
    return nodes
