"""Whether a model's family or transform can have given rise to the stored values."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpipe.errors import DataError, ModelError
from hpipe.model.families.law import FAMILIES
from hpipe.model.model import Model
from hpipe.model.tags import EXPOSURE, TRIALS
from hpipe.pipeline.solvers.problems import sizes_of
from hpipe.runtime.graph import for_each
from hpipe.store.manifest import ID
from hpipe.store.parts import PartRef
from hpipe.store.store import SAMPLE, Store
from hpipe.tree.methods import HODLR

#: The share of exact zeros among non-negative values that no Gaussian model can honour.
_MANY_ZEROS = 0.1
#: The kinds of model that each store is known to allow.
_allowed: dict[tuple[object, ...], bool] = {}


class _Survey(NamedTuple):
    #: The first row that is at fault: its id, its replicate, and the fault in words.
    faults: list[tuple[int, int, str]]
    #: Whether any value lies above the least that the family has, and below the most.
    ends: tuple[bool, bool]


def require_gaussian(model: Model, call: str, instead: str) -> None:
    """Refuse a model with a family or a transform, for a call that would ignore it."""
    for kind, choice in model._choices.items():
        raise ModelError(
            f"{call} takes only Gaussian models, and not the {kind} {choice.name}. {instead}"
        )


def require_one_kind(store: Store, call: str, instead: str) -> None:
    """Refuse several variables, instruments or footprints, for a call that would ignore them."""
    kinds = store.manifest.header.geometry.kinds
    if kinds:
        what = f"several {kinds.grouping}s" if kinds.groups else "footprints"
        raise DataError(f"{call} cannot take {what}. {instead}")


def check_values(model: Model, store: Store) -> None:
    """Raise unless the model can take these observations. The values are read once."""
    manifest, law = store.manifest, model._law
    for tag in {TRIALS, EXPOSURE} & set(manifest.header.tags) - {law.size if law else None}:
        takers = ", ".join(name for name, one in FAMILIES.items() if one.size == tag)
        raise ModelError(
            f"The observations have {tag}, which a {law.name if law else 'Gaussian'} model would "
            f"ignore. Give it a family that uses them ({takers}), or prepare without {tag}."
        )
    for kind, choice in model._choices.items():
        if manifest.has_error:
            raise ModelError(
                f"The observations have an error on the data's scale, which the {kind} "
                f"{choice.name} cannot use. Prepare without it, or use a plain Gaussian model."
            )
        if law and isinstance(manifest.method, HODLR):
            raise ModelError(
                f"HODLR cannot take the family {law.name}. Prepare with another method, such as "
                '"precise".'
            )
        key = (manifest.generation, manifest.checksums[-1], choice.name)
        if key not in _allowed:
            if len(_allowed) > 1000:
                _allowed.clear()
            _allowed[key] = _varies(model, store, f"the {kind} {choice.name}")
        if not _allowed[key] and isinstance(model.mean, str):
            which = "zero" if manifest.header.centres[-1] == 0 else "a success"
            raise DataError(
                f"Every value is {which}, so the mean of a {choice.name} model is infinite. "
                "Check the variable, or give the model a known mean and all of its parameters."
            )


def _varies(model: Model, store: Store, what: str) -> bool:
    """Raise at the first value that is at fault. Returns whether a family's mean is finite."""
    manifest, refs = store.manifest, store.span()
    found = for_each("check", _survey, refs, model, where="anywhere" if refs[1:] else "caller")
    if faults := [fault for one in found for fault in one.faults]:
        row, replicate, text = min(faults)
        naming = manifest.naming
        sizes = [
            n for dim, n in zip(naming.dims, naming.sizes, strict=True) if dim != naming.replicates
        ]
        index = ", ".join(map(str, np.unravel_index(row, sizes)))
        where = f"{'row' if len(sizes) == 1 else 'index'} {index}"
        where += f" of replicate {replicate}" * bool(naming.replicates)
        hint = "give the trials to prepare, " if text.endswith(TRIALS) else ""
        raise DataError(
            f"{naming.name!r} does not suit {what}: at {where} {text}. Mend that value, {hint}or "
            "choose another family or transform."
        )
    return bool(np.any([one.ends for one in found], axis=0).all())


def _survey(ref: PartRef, model: Model) -> _Survey:
    part, header, law = ref.read(), ref.header, model._law
    own = slice(part.first_own_row, None)
    rows, faults = part.rows[own], []
    values = rows[:, header.first_value :]
    sizes = sizes_of(rows, header, model)[:, None]
    for text, bad in (law.faults(values, sizes) if law else model._link.faults(values)).items():
        if bad.any():
            row = int(np.argmin(np.where(bad.any(axis=1), rows[:, ID], np.inf)))
            replicate = int(np.argmax(bad[row]))
            place = header.geometry.describe(part.tree.points[part.point_of_row[own][row]].tolist())
            said = f"({place}) the value {values[row, replicate]:.15g} {text}"
            faults.append((int(rows[row, ID]), replicate, said))
    latent = model._link.forward(values / sizes) if law else np.zeros(1)
    return _Survey(faults, (bool((latent > -np.inf).any()), bool((latent < np.inf).any())))


def suggested_family(model: Model, store: Store) -> str | None:
    """Return advice, once for a store, if a Gaussian model meets data that plainly are not."""
    manifest = store.manifest
    if model._choices or manifest.anomalies:
        return None
    values = store.part(SAMPLE).read().rows[:, manifest.header.first_value :]
    values = values[~np.isnan(values)]
    zeros = float((values == 0).mean())
    if len(values) < 20 or values.min() < 0 or zeros == 1:
        return None
    if np.isin(values, (0, 1)).all():
        kind, family = "are all 0 or 1", '"binomial"'
    elif zeros > _MANY_ZEROS:
        kind = f"are never negative, and about {zeros:.0%} are zero"
        family = '"tweedie"' if (values % 1).any() else '"poisson" or "negative-binomial"'
    else:
        return None
    if not next(_first_time(manifest.generation), False):
        return None
    return (
        f"The values {kind}, so a Gaussian model will predict impossible ones. Try "
        f"family={family} (--family)."
    )


@functools.lru_cache(maxsize=1000)
def _first_time(generation: str) -> Iterator[bool]:
    return iter([True])
