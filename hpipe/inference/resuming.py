"""Evaluations that a ledger remembers. A run that is repeated replays them, and so resumes."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpipe.errors import NumericalError
from hpipe.model.mean import Solution
from hpipe.model.model import Model, parameters_of
from hpipe.model.parameters.names import by_name, name_of, paths_by_name
from hpipe.pipeline.keys import key_of
from hpipe.pipeline.likelihood import Evaluation, evaluate, evaluate_each
from hpipe.pipeline.solvers.laplace.evaluation import Laplace
from hpipe.pipeline.solvers.objective import Objective
from hpipe.store.ledger import Ledger
from hpipe.store.store import Store


class Recall:
    """Results are keyed by the data, the plan and the model. With no address nothing is kept."""

    def __init__(self, store: Store, address: str | os.PathLike[str] | None) -> None:
        self.store, self._data = store, key_of(store)
        self._ledger = None if address is None else Ledger(address)
        self._laplace = Laplace()

    def _key(self, *things: Any) -> str:
        return key_of(self._data, *things) if self._ledger else ""

    def _known(self, key: str) -> tuple[Solution, dict[str, float]] | None:
        """Return a stored solution, and its gradient by name."""
        if not self._ledger or key not in self._ledger.entries:
            return None
        fields = dict(self._ledger.entries[key])
        slopes = fields.pop("gradient")
        width = len(fields["coefficients"])
        fields["coefficients"] = np.array(fields["coefficients"], dtype=float)
        fields["factor"] = np.array(fields["factor"], dtype=float).reshape(
            width, -1 if width else 0
        )
        return Solution(**fields), slopes

    def _keep(self, key: str, found: Evaluation) -> None:
        if self._ledger:
            fields = {name: np.asarray(value).tolist() for name, value in vars(found[0]).items()}
            if not found[0].beyond:  # so that every release can read a Gaussian entry
                del fields["beyond"]
            slopes = {name: np.asarray(one).tolist() for name, one in by_name(found[1]).items()}
            self._ledger.add({key: fields | {"gradient": slopes}})

    def evaluate(self, model: Model, objective: Objective, gradient: bool) -> Evaluation:
        options = [objective.reml, objective.profiled, *["fields"] * objective.fields]
        key = self._key(model, *(options if gradient else [objective.reml] * bool(model._law)))
        if known := self._known(key):
            paths = paths_by_name(parameters_of(model, self.store.manifest.header.geometry))
            paths |= {name_of(one.field_path): one.field_path for one in model._variations}
            return known[0], {paths[name]: slope for name, slope in known[1].items()}
        found = evaluate(model, self.store, objective, gradient, "pass", self._laplace)
        self._keep(key, found)
        return found

    def solutions(
        self, models: Sequence[Model], tick: Callable[[], Any] = lambda: None, *, reml: bool
    ) -> list[Solution | NumericalError]:
        """Return each model's solution, or the error if it is singular. `tick` counts them.

        Only a family's solution depends on `reml`. Such models take their turns.
        """
        keys = [self._key(model) for model in models]
        results: dict[int, Solution | NumericalError] = {}
        for index, key in enumerate(keys):
            if models[index]._law:
                try:
                    results[index] = self.evaluate(models[index], Objective(reml), False)[0]
                except NumericalError as error:
                    results[index] = error
            elif known := self._known(key):
                results[index] = known[0]
            if index in results:
                tick()
        left = [index for index in range(len(models)) if index not in results]

        def arrive(position: int, solution: Solution | NumericalError) -> None:
            results[left[position]] = solution
            if isinstance(solution, Solution):
                self._keep(keys[left[position]], (solution, {}))
            tick()

        evaluate_each([models[index] for index in left], self.store, arrive)
        return [results[index] for index in range(len(models))]
