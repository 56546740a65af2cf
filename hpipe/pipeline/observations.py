"""Prepared observations: a handle on a store."""

from __future__ import annotations

import os
import warnings

from hpipe import markup
from hpipe.errors import DataError, HpipeWarning, ModelError
from hpipe.model.covariates import Covariate
from hpipe.model.model import Model, require_complete
from hpipe.model.tags import EXPOSURE, TRIALS
from hpipe.pipeline.losses import misfit
from hpipe.pipeline.prepare.scales import described
from hpipe.pipeline.solvers.local import check_variations
from hpipe.pipeline.support import check_values
from hpipe.readers.reference import name_of_system
from hpipe.store.manifest import Header
from hpipe.store.place import Place
from hpipe.store.store import Store, open_store
from hpipe.tree.methods import name_of


class Observations:
    """Observations with their plan, as `prepare` and `open` return them. It holds no data."""

    def __init__(self, store: Store) -> None:
        self._store = store

    @property
    def n_sites(self) -> int:
        """The sites in use. A site that the source repeats counts each time."""
        return self._store.manifest.n_sites

    @property
    def n_replicates(self) -> int:
        """The replicates in use."""
        return sum(map(len, self._store.manifest.groups))

    def _facts(self) -> dict[str, str]:
        manifest, place = self._store.manifest, self._store.place
        naming, subtrees = manifest.naming, len(manifest.outline.buckets)
        dropped = [f"{count:,} {reason}" for reason, count in manifest.dropped.items()]
        if empty := manifest.n_replicates - self.n_replicates:
            dropped.append(f"{empty:,} of the replicates, with no value at any site")
        patterns = (
            f", in {len(manifest.groups)} patterns of gaps" if len(manifest.groups) > 1 else ""
        )
        crs, planning = manifest.header.geometry.crs, manifest.header.planning
        facts = {
            "value": naming.name
            + (f" ({naming.units})" if naming.units else "")
            + ", as anomalies" * manifest.anomalies,
            "sites": f"{self.n_sites:,} on the {manifest.header.geometry}",
            **_of_kinds(manifest.header),
            "crs": name_of_system(crs) if crs else "",
            "replicates": f"{self.n_replicates:,} along {naming.replicates}{patterns}"
            if naming.replicates
            else "",
            "covariates": ", ".join(map(_described, manifest.header.terms)),
            "error": "known for each site" * manifest.has_error,
            **{
                tag: "known for each site"
                for tag in (TRIALS, EXPOSURE)
                if tag in manifest.header.tags
            },
            "dropped": "; ".join(dropped) or "none",
            "notes": naming.notes,
            "method": name_of(manifest.method) + f", in {subtrees:,} subtrees" * (subtrees > 1),
            "shape": described(planning, manifest.header.geometry) if planning else "",
            "store": "temporary" if place.temporary else place.url,
        }
        return {name: fact for name, fact in facts.items() if fact}

    def __repr__(self) -> str:
        return "\n".join(
            ["Observations", *(f"  {name:<11} {fact}" for name, fact in self._facts().items())]
        )

    def _repr_html_(self) -> str:
        return markup.table("Observations", self._facts().items())


def _of_kinds(header: Header) -> dict[str, str]:
    kinds = header.geometry.kinds
    counts = zip(kinds.groups, header.levels, strict=True)
    sizes = ", ".join(f"{size:.4g}" for size in kinds.footprints[1:])
    rounded = f", rounded by at most {kinds.rounding:.1%}" * (kinds.rounding >= 5e-4)
    return {
        f"{kinds.grouping}s": ", ".join(f"{name} ({count:,.0f})" for name, (count, _, _) in counts),
        "footprints": sizes and f"discs {sizes}{' km' * header.geometry.sphere} across{rounded}",
    }


def _described(term: Covariate) -> str:
    if term.classes is None:
        return term.name
    shown = ", ".join(term.classes[:8]) + ", ..." * (len(term.classes) > 8)
    return f"{term.name} ({len(term.classes)} classes: {shown})"


def open(store: str | os.PathLike[str]) -> Observations:
    """Open a store that `prepare` wrote."""
    return Observations(open_store(Place(store or ".")))


def store_of(obs: object) -> Store:
    """Return the store behind observations."""
    if not isinstance(obs, Observations):
        raise DataError(
            f"Expected Observations, not {type(obs).__name__}. Pass the data through "
            "hpipe.prepare, or a store's path through hpipe.open."
        )
    return obs._store


def check_pair(model: Model, store: Store) -> None:
    """`check_possible`, and `check_plan`. A call that takes a model makes this check once."""
    check_possible(model, store)
    check_plan(model, store)


def check_plan(model: Model, store: Store) -> bool:
    """Warn, and return False, if the store's plan does not suit the model."""
    if text := misfit(model, store):
        warnings.warn(text, HpipeWarning, stacklevel=4)
    return text is None


def check_possible(model: Model, store: Store) -> None:
    """Raise unless the model is complete and can have given rise to these observations."""
    manifest = store.manifest
    require_complete(model, manifest.header.geometry)
    check_variations(model, manifest.header, manifest.method)
    check_values(model, store)
    if (
        model.nugget == 0
        and not (model._law or manifest.header.levels)
        and manifest.conflict is not None
    ):
        raise ModelError(
            f"The site at {manifest.header.geometry.describe(manifest.conflict)} is repeated with "
            "different values, which a model with no nugget cannot explain. Give or fit a positive "
            "nugget, or average the repeats."
        )
