"""One chain, run a segment at a time. Each segment leaves its draws and its last state on disk."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.inference.bayes.gibbs.curve import Shape, inverse_gamma
from hpipe.inference.bayes.gibbs.design import Setting
from hpipe.inference.bayes.gibbs.updates import Walker, collapse
from hpipe.store.place import Place

#: Metropolis steps for a noise that is not conjugate, from long to short.
_NOISE_STEPS = 3


class Chain:
    def __init__(
        self, setting: Setting, grids: list[list[Shape]], random: np.random.Generator
    ) -> None:
        self.setting, shapes = setting, iter(grids)
        self.terms = [
            [
                Walker(curve, dict(zip(curve.grid_kernels(), next(shapes), strict=True)), random)
                for curve in term
            ]
            for term in setting.terms
        ]
        for term in self.terms:
            term[0].f *= 0.0
        self.beta, self.fixed = np.zeros(setting.mean.width), isinstance(setting.nugget, float)
        self.nugget = (
            setting.nugget if self.fixed else 0.1 * float(setting.table[:, -1].var()) or 1.0
        )

    @property
    def walkers(self) -> list[Walker]:
        return [walker for term in self.terms for walker in term]

    def sweep(
        self, random: np.random.Generator, marginal: bool, learning: bool, leaping: bool
    ) -> None:
        """Update each curve with the mean, and then the noise."""
        table, precisions = self.setting.table.copy(), 1 / (self.nugget + self.setting.errors)
        values = [[walker.f[walker.curve.inputs.of_rows] for walker in term] for term in self.terms]
        left = table[:, -1] - sum(math.prod(term) for term in values)
        for term, own in zip(self.terms, values, strict=True):
            table[:, -1] = left + math.prod(own)
            for k, walker in enumerate(term):
                weights = math.prod(own[:k] + own[k + 1 :], start=np.ones(len(table)))
                evidence = collapse(walker.curve, table, weights, precisions)  # type: ignore[arg-type]
                if leaping:
                    walker.leap(evidence)
                self.beta = walker.update(evidence, marginal, random, learning)
                own[k] = walker.f[walker.curve.inputs.of_rows]
            left = table[:, -1] - math.prod(own)
        if not self.fixed:
            self._update_noise((left - table[:, :-1] @ self.beta) ** 2, random)

    def _update_noise(self, squares: Floats, random: np.random.Generator) -> None:
        """Conjugate where it can be, and else by Metropolis steps in the logarithm."""
        law, errors = self.setting.nugget, self.setting.errors
        if (prior := inverse_gamma(law)) and not errors.any():
            self.nugget = (prior[1] + squares.sum() / 2) / random.gamma(prior[0] + len(squares) / 2)
            return

        def density(nugget: float) -> float:
            return float(
                law.logpdf(nugget)
                + math.log(nugget)
                - (np.log(nugget + errors) + squares / (nugget + errors)).sum() / 2
            )

        if not math.isfinite(value := density(self.nugget)):
            self.nugget = float(law.ppf(0.5))
            value = density(self.nugget)
        for step in np.geomspace(1, min(3 / math.sqrt(len(squares)), 1), _NOISE_STEPS):
            trial = self.nugget * math.exp(step * random.standard_normal())
            if math.log(random.random()) < (tried := density(trial)) - value:
                self.nugget, value = trial, tried

    def parameters(self) -> Floats:
        """Return the sampled covariance parameters, and then β."""
        own = [walker.curve.values_at(walker.z) for walker in self.walkers]
        return np.concatenate([*own, [self.nugget] * (not self.fixed), self.beta])

    def functions(self) -> list[Floats]:
        """Return the function at the targets, and then each curve if there are several."""
        curves = [
            [walker.f[walker.curve.inputs.of_targets] for walker in term] for term in self.terms
        ]
        whole = (
            self.setting.mean.offset
            + self.setting.targets @ self.beta
            + sum(math.prod(term) for term in curves)
        )
        several = self.walkers if len(self.walkers) > 1 else []
        return [whole, *(walker.f[np.unique(walker.curve.inputs.of_targets)] for walker in several)]

    def _state(self) -> list[Any]:
        state: list[Any] = [self.nugget]
        for walker in self.walkers:
            state += [walker.z, walker.f, *walker.proposals.state()]
        return state

    def pack(self) -> Floats:
        return np.concatenate([np.ravel(one) for one in self._state()])

    def unpack(self, packed: Floats) -> None:
        like = self._state()
        pieces = np.split(packed, np.cumsum([np.size(one) for one in like])[:-1])
        nugget, *rest = (
            piece.reshape(np.shape(one)).copy() for piece, one in zip(pieces, like, strict=True)
        )
        self.nugget, each = float(nugget), len(rest) // len(self.walkers)
        for k, walker in enumerate(self.walkers):
            walker.z, walker.f, *tuning = rest[k * each : (k + 1) * each]
            walker.proposals.restore(tuning)


@dataclass(frozen=True)
class Run:
    """How long the chains are, and where their segments go."""

    place: Place
    seed: int
    warmup: int
    draws: int
    thin: int
    marginal: bool
    #: The draws in a segment. Segments of warm-up have negative numbers.
    length: int

    @property
    def segments(self) -> range:
        return range(-self.warmup // (self.length * self.thin), -(-self.draws // self.length))

    def sweeps(self, segment: int) -> range:
        span = self.length * self.thin
        return range(
            max(segment * span, -self.warmup), min((segment + 1) * span, self.draws * self.thin)
        )

    def advance(
        self, setting: Setting, number: int, segment: int, _after: Any, *grids: list[Shape]
    ) -> None:
        """A task. Its state is written last, and marks the segment as done."""
        chain = Chain(setting, list(grids), np.random.default_rng([self.seed, number]))
        if segment > self.segments.start:
            chain.unpack(self.place.get(f"state-{number}-{segment - 1}", 1)[:, 0])
        kept = []
        for sweep in self.sweeps(segment):
            random = np.random.default_rng([self.seed, number, 1 + self.warmup + sweep])
            # The first quarter of the warm-up finds the posterior, and ends with a leap to its top.
            to_leap = self.warmup // 4 - (self.warmup + sweep) if self.warmup >= 20 else -1
            chain.sweep(random, self.marginal or to_leap >= 0, sweep < 0, to_leap == 0)
            if sweep >= 0 and sweep % self.thin == self.thin - 1:
                kept.append([chain.parameters(), *chain.functions()])
        for k, table in enumerate(zip(*kept, strict=True)):
            self.place.put(f"draws{k}-{number}-{segment}", np.array(table))
        self.place.put(f"state-{number}-{segment}", chain.pack())
