"""A scikit-learn regressor."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from hpipe.inference.fitting.fit import completed
from hpipe.model.kernels.stationary import Matern
from hpipe.model.model import Model
from hpipe.pipeline.observations import Observations
from hpipe.pipeline.predict.kriging import krige
from hpipe.pipeline.prepare.prepare import prepare


class Regressor(RegressorMixin, BaseEstimator):
    """Kriging as a scikit-learn estimator. The columns of X are coordinates.

    On the sphere, their names say which is the longitude. Without names it is the first.

    model: by default a Matérn with ν = 1.5. `fit` estimates what it leaves out, into `model_`.
    method, geometry: as in `prepare`.
    """

    def __init__(
        self, model: Model | None = None, *, method: Any = "auto", geometry: str = "plane"
    ) -> None:
        self.model, self.method, self.geometry = model, method, geometry

    def _prepared(self) -> Observations:
        pair, names = (self.X_train_, self.y_train_), [*getattr(self, "feature_names_in_", ())]
        return prepare(pair, coords=names, method=self.method, geometry=self.geometry)

    def fit(self, X: Any, y: Any) -> Regressor:
        self.X_train_, self.y_train_ = map(
            np.array, validate_data(self, X, y, y_numeric=True, ensure_min_samples=2)
        )
        self._obs = self._prepared()
        self.model_ = completed(self.model or Model(Matern(nu=1.5)), self._obs)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the prediction, and if asked the sd of a new observation."""
        check_is_fitted(self)
        kriged = krige(
            self.model_, self._obs, validate_data(self, X, reset=False), noise=True
        ).compute()
        return (
            (kriged["prediction"].values, kriged["sd"].values)
            if return_std
            else kriged["prediction"].values
        )

    def __getstate__(self) -> dict[str, Any]:
        """The store is temporary, so a copy prepares its own."""
        return {name: value for name, value in super().__getstate__().items() if name != "_obs"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "model_" in state:
            self._obs = self._prepared()
