"""Models with and without their fields."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.inference.fitting.search import Evaluator
from hpipe.model.mean import Solution
from hpipe.model.model import Model
from hpipe.model.parameters.tree import Gradient, Path
from hpipe.model.varying.lattice import Lattice, SmoothField
from hpipe.model.varying.variations import unfitted, varied
from hpipe.pipeline.solvers.objective import Objective


def with_fields(model: Model, fields: dict[Path, Any]) -> Model:
    varyings = {one.path: one.varying for one in model._variations}
    how = {path: dataclasses.replace(varyings[path], field=one) for path, one in fields.items()}
    return varied(model, how)


@dataclass
class Fielded:
    """An evaluator that gives each model some fields, and keeps the derivatives in them."""

    evaluator: Evaluator
    model: Model
    lattice: Lattice
    #: (nodes, the model's unfitted fields)
    coefficients: Floats
    slopes: Floats = field(default_factory=lambda: np.zeros(0))

    def attached(self, model: Model) -> Model:
        columns = zip(unfitted(self.model), self.coefficients.T, strict=True)
        fields = {one.path: SmoothField(self.lattice, own) for one, own in columns}
        return with_fields(model, fields)

    def __call__(
        self, model: Model, objective: Objective, gradient: bool
    ) -> tuple[Solution, Gradient]:
        solution, slopes = self.evaluator(self.attached(model), objective, gradient)
        if objective.fields and gradient:
            self.slopes = np.column_stack([slopes[one.field_path] for one in unfitted(self.model)])
        return solution, slopes
