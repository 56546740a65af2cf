"""Fits into model files. A file keeps a record of its fit, which is then not run again."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hpipe
from hpipe.cli.steps import claim, say
from hpipe.errors import HpipeError, choices
from hpipe.files import local_path, parse_json, write_text
from hpipe.inference.comparison import compared
from hpipe.inference.fitting.summary import Fit
from hpipe.model.documents import to_document
from hpipe.model.model import Model
from hpipe.model.printing import figure
from hpipe.pipeline.keys import key_of
from hpipe.pipeline.observations import Observations, store_of
from hpipe.store.place import Place

_CRITERIA = ("crps", "rmse", "mae", "aic", "bic")


@dataclass(frozen=True)
class Fitted:
    """A model, and what was said of its fit, as text. Version 0.1 kept only the `summary`."""

    model: Model
    record: dict[str, Any]

    def __str__(self) -> str:
        return "\n".join(self.record["summary"])

    @property
    def comparison_lines(self) -> str:
        rows = self.record["comparison"]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = (
            "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in rows
        )
        return "\n".join([*lines, f"best by {self.record['choose']}: {self.record['best']}"])


def fit(
    model: Model,
    obs: Observations,
    path: str | Path,
    overwrite: bool,
    *,
    start: Any = None,
    reml: bool = False,
    sample: float | None = None,
) -> Fitted:
    def compute(ledger: str | None) -> Fitted:
        return _recorded(hpipe.fit(model, obs, start=start, reml=reml, store=ledger, sample=sample))

    key = key_of("fit", store_of(obs), model, start, reml, *[sample] * (sample is not None))
    return _kept(key, path, overwrite, compute)


def check_choice(choose: str) -> None:
    if choose not in _CRITERIA:
        raise HpipeError(f"Cannot choose by {choose!r}. {choices(choose, _CRITERIA)}")


def compare(
    models: Mapping[str, Model],
    obs: Observations,
    path: str | Path | None,
    overwrite: bool,
    *,
    choose: str = "crps",
    **held_out: Any,
) -> Fitted:
    """Return the best of the models, whose record has the table of them all."""
    check_choice(choose)
    several = store_of(obs).manifest.header.geometry.kinds.variables
    if several and choose not in ("aic", "bic") and held_out.get("only") is None:
        raise HpipeError(f"Each variable has its own {choose}. Name one with only, or choose aic.")

    def compute(ledger: str | None) -> Fitted:
        table, fits = compared(models, obs, ledger, **held_out)
        best, shown = table[choose].idxmin(), table.drop(columns="model")
        rows = [
            [str(name), *(_cell(str(column), one) for column, one in row.items())]
            for name, row in shown.iterrows()
        ]
        more = {"comparison": [["model", *shown], *rows], "choose": choose, "best": best}
        return _recorded(fits[best], **more)

    if path is None:
        return compute(None)
    key = key_of("compare", store_of(obs), list(models.items()), choose, held_out)
    return _kept(key, path, overwrite, compute)


def _cell(column: str, value: Any) -> str:
    if column == "converged":
        return "yes" if value else "no"
    if column.startswith("coverage"):
        return f"{value:.3f}"
    return f"{value:.1f}" if column in ("loglik", "aic", "bic") else figure(value)


def _recorded(fit: Fit, **more: Any) -> Fitted:
    title, notes = fit._captions()
    record = {
        "summary": repr(fit).splitlines(),
        "estimates": {name: [value, error] for name, value, error, *_ in fit._rows()[1:]},
        "notes": [title, *notes[: len(notes) - len(fit.warnings)]],
        "warnings": list(fit.warnings),
        "converged": bool(fit.converged),
    }
    return Fitted(fit.model, record | more)


def _kept(
    key: str, path: str | Path, overwrite: bool, compute: Callable[[str | None], Fitted]
) -> Fitted:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        record = parse_json(local_path(path).read_bytes())["fit"]
        if record["key"] == key and record["model"] == key_of(Model.load(path)) and not overwrite:
            say(f"{path} is up to date")
            return Fitted(Model.load(path), record)
    target = claim(path, overwrite)
    ledger = Place(target.with_name(f".{target.name}.ledger"))
    found = compute(ledger.url)
    record = {"key": key, "model": key_of(found.model), **found.record}
    write_text(target, json.dumps(to_document(found.model) | {"fit": record}, indent=2) + "\n")
    ledger.remove("")
    return found
