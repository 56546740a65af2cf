"""`compare`: several models fitted to the same data, and scored on the same held-out values."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from hpipe.errors import HpipeError, HpipeWarning, ModelError, NumericalError
from hpipe.inference.checks.hold_outs import dealing_for, group_named
from hpipe.inference.checks.scores import by_variable, scores
from hpipe.inference.checks.validation import cross_validate
from hpipe.inference.fitting.fit import fit
from hpipe.inference.fitting.summary import Fit
from hpipe.model.model import Model, parameters_of
from hpipe.pipeline.observations import Observations, store_of
from hpipe.pipeline.support import check_values
from hpipe.runtime import progress

HELD_OUT = ("rmse", "mae", "crps", "coverage")


def compare(
    models: Mapping[str, Model] | Sequence[Model],
    obs: Observations,
    *,
    blocks: float | None = None,
    by: str | None = None,
    future: Any = None,
    folds: int = 5,
    seed: int = 0,
    only: str | None = None,
    store: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Fit each model, cross-validate it, and return a table with a row for each.

    The columns are `parameters`, `loglik`, `aic`, `bic`, the held-out `rmse`, `mae`, `crps` and
    `coverage`, `converged`, and the fitted `model`: `table.model[table.crps.idxmin()]` is the
    best by CRPS. Several variables have scores such as `crps[zinc]`, unless `only` names one.

    models: by name, or as a list. Whatever each leaves out is estimated, by maximum likelihood.
    blocks, by, future, folds, seed, only: what is held out, as in `cross_validate`. By default
        it is each value in turn. Parameters are not fitted again without what is held out.
    store: a folder or URL that keeps each pass of the fits, as in `fit`.

    A model whose covariance is singular gets NaN, with a warning.
    """
    held_out = {"blocks": blocks, "by": by, "future": future, "folds": folds, "seed": seed}
    return compared(models, obs, store, **held_out, only=only)[0]


def compared(
    models: Any, obs: Observations, ledger: str | os.PathLike[str] | None, **held_out: Any
) -> tuple[pd.DataFrame, dict[Any, Fit]]:
    """Return the table of `compare`, and the fits by name."""
    named = _checked(models, obs, **held_out)
    rows: dict[Any, dict[str, Any]] = {}
    fits, notes = {}, []
    with progress.bar("compare", unit="model", total=len(named)) as counter:
        for name, model in named.items():
            with warnings.catch_warnings(action="ignore", category=HpipeWarning):
                try:
                    found = fit(model, obs, store=ledger)
                    rows[name], fits[name] = _row(found, obs, held_out), found
                    notes += [f"Model {name}: {text}" for text in found.warnings]
                except NumericalError as error:
                    rows[name] = {"converged": False}
                    notes.append(f"Model {name} has no scores. {error}")
            counter.update()
    if not fits:
        raise NumericalError(notes[0])
    if len(set(map(_measure, named.values()))) > 1:
        notes.append(
            "Some of these likelihoods are probabilities and others are densities, so their "
            "loglik, aic and bic do not compare. Choose by the held-out scores."
        )
    for text in notes:
        warnings.warn(text, HpipeWarning, stacklevel=3)
    columns = list(rows[next(iter(fits))])
    return pd.DataFrame(list(rows.values()), list(rows), columns), fits


def _checked(
    models: Any, obs: Observations, only: str | None = None, **held_out: Any
) -> dict[Any, Model]:
    """A mistake in the last model, or in what is held out, should not wait for the fits."""
    store = store_of(obs)
    if not (isinstance(models, Mapping | list | tuple) and models):
        raise ModelError('There is nothing to compare. Give a list of models, or {"name": model}.')
    named = dict(models if isinstance(models, Mapping) else enumerate(models))
    for name, model in named.items():
        try:
            parameters_of(model, store.manifest.header.geometry)
            check_values(model, store)
        except HpipeError as error:
            raise type(error)(f"Model {name}: {error}") from None
    usual: dict[str, Any] = {"blocks": None, "by": None, "future": None, "folds": 5, "seed": 0}
    dealing_for(store, **usual | held_out)
    group_named(store, only)
    return named


def _row(found: Fit, obs: Observations, held_out: dict[str, Any]) -> dict[str, Any]:
    row: dict[str, Any] = {"parameters": round(found.aic / 2 + found.loglik, 1)}
    row |= {"loglik": found.loglik, "aic": found.aic, "bic": found.bic}
    each = by_variable(cross_validate(found.model, obs, **held_out))
    if held_out.get("only") in each:
        each = {"": each[held_out["only"]]}
    for name, validated in each.items():
        own = scores(validated)
        row |= {score + f"[{name}]" * bool(name): own[score] for score in HELD_OUT}
    return row | {"converged": found.converged, "model": found.model}


def _measure(model: Model) -> str:
    """Return what a model's likelihood is a density against."""
    if model._law and model._law.counts:
        return "counts"
    return "a mass at zero" if model._law and model._law.name == "tweedie" else "length"
