"""Covariates that are classes, as columns of indicators."""

from __future__ import annotations

import numbers
import unicodedata
import warnings
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from hpipe.errors import DataError, HpipeWarning
from hpipe.model.covariates import Covariate
from hpipe.readers.conventions.measures import check_sound
from hpipe.readers.coordinates import is_time
from hpipe.readers.formats.text_fields import is_number, looks_like_date
from hpipe.readers.sites import chunked_if_large

#: The attribute of a variable that holds classes, whatever its type.
CLASSES = "hpipe_classes"
MOST_CLASSES = 200


def holds_classes(variable: xr.Variable) -> bool:
    """Return whether a covariate is categorical, has CF flag values, or is text."""
    if CLASSES in variable.attrs or {"flag_values", "flag_meanings"} <= variable.attrs.keys():
        return True
    if variable.dtype.kind not in "OUST" or is_time(variable):
        return False
    head = pd.Series(variable.values.ravel()[:5000], dtype=object).dropna()
    texts = [text for text in head if isinstance(text, str | bytes) and text]
    if 2 * sum(looks_like_date(str(one)) or is_number(str(one)) for one in texts) > len(texts):
        check_sound(variable)  # numbers or dates with a bad entry
    return bool(texts)


def _label(value: Any) -> str:
    """Return a class's name, in which 2, 2.0 and "2" agree. One that is missing has none."""
    if pd.isna(value):
        return ""
    if isinstance(value, numbers.Real | np.bool_) and float(value).is_integer():
        return str(int(value))  # type: ignore[arg-type]
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    return {"true": "1", "false": "0"}.get(text.lower(), text)


def classes_in(name: str, variable: xr.Variable) -> tuple[str, ...]:
    """Return the classes that occur, in order."""
    if variable.chunks is not None and variable.dtype.kind in "fiub":
        distinct = da.unique(variable.fillna(np.inf).data).compute()
    else:
        distinct = pd.unique(variable.values.ravel())
    labels = set(map(_label, distinct)) - {"", "inf"}
    if len(labels) > MOST_CLASSES:
        raise DataError(
            f"The covariate {name!r} has {len(labels):,} classes, and the limit is {MOST_CLASSES}. "
            "Merge some, or make it numbers if it is a quantity."
        )
    return tuple(sorted(labels, key=lambda one: (len(one) if one.isdigit() else np.inf, one)))


def warn_of_twins(what: str, labels: tuple[str, ...]) -> None:
    """Warn of labels that differ only in case, spacing, width or a last full stop."""
    first: dict[str, str] = {}
    for label in labels:
        bare = "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
        if first.setdefault(bare, label) != label:
            warnings.warn(
                f"{what} include both {first[bare]!a} and {label!a}, which are kept apart. If "
                "they mean the same, spell them alike.",
                HpipeWarning,
                stacklevel=4,
            )


def indicators(term: Covariate, variable: xr.Variable) -> dict[str, xr.Variable]:
    """Return the term's columns. They are NaN where the class is missing or not among its own."""
    assert term.classes is not None
    (place,) = chunked_if_large(places_in(variable, term.classes))
    return {name: (place == i) + 0 * place for i, name in enumerate(term.columns, 1)}


def places_in(variable: xr.Variable, classes: tuple[str, ...]) -> xr.Variable:
    """Return the position of each entry's class, or NaN."""
    if variable.chunks is not None:
        places = variable.data.map_blocks(_places, classes, meta=np.empty(0, np.float32))
    else:
        places = _places(variable.values, classes)
    return xr.Variable(variable.dims, places)


def _places(values: Any, classes: tuple[str, ...]) -> Any:
    codes, distinct = pd.factorize(np.ravel(values))
    known = {_label(label): i for i, label in enumerate(classes)}
    places = [known.get(_label(one), np.nan) for one in distinct]
    return np.array([*places, np.nan], np.float32)[codes].reshape(np.shape(values))
