"""Opening a store, and making one so that it is either whole or plainly unfinished.

A store's arrays live in a *generation*, a group with a fresh name. Writing the manifest
switches to it in one step, so a store that is being replaced stays whole until then.
"""

from __future__ import annotations

import contextlib
import json
import re
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import xarray as xr
import zarr

from hpipe.errors import DataError, HpipeError, StoreError
from hpipe.files import parse_json
from hpipe.store.locks import Check, turn_at
from hpipe.store.manifest import VERSION, Manifest, manifest_from
from hpipe.store.parts import PartRef, Span
from hpipe.store.place import Place
from hpipe.store.scratch import Scratch, Spoilt

SAMPLE = "sample"
_LOCK = ".lock"


@dataclass(frozen=True)
class Store:
    place: Place
    manifest: Manifest

    def part(self, index: int | str) -> PartRef:
        """Return a reference to a part, or to the SAMPLE: a spread of sites as one leaf."""
        manifest = self.manifest
        checksum = manifest.checksums[-1 if isinstance(index, str) else index]
        return PartRef(self.place, f"{manifest.generation}/{index}", checksum, manifest.header)

    def span(self, parts: range | None = None) -> Sequence[PartRef]:
        """Return references to a run of parts, or to all."""
        manifest = self.manifest
        parts = range(len(manifest.splits)) if parts is None else parts
        checksums = manifest.checksums[parts.start : parts.stop]
        return Span(self.place, manifest.generation, parts, checksums, manifest.header)

    def labels(self) -> xr.Dataset:
        """Return the source's coordinates and covariates."""
        try:
            store = self.place.zarr(f"{self.manifest.generation}/labels")
            labels = xr.open_dataset(
                store,
                engine="zarr",
                consolidated=False,
                decode_timedelta=False,
                decode_times=_decodes(store),
            )
        except (OSError, ValueError, KeyError, RecursionError):
            raise StoreError(
                f"The store {self.place} is damaged or gone: its coordinates cannot be read. "
                "Prepare it again."
            ) from None
        labels = labels.chunk({}) if labels.nbytes > 64 << 20 else labels.load()
        return labels.drop_encoding().rename(labels.attrs.get("names", {}))


def _decodes(store: Any) -> dict[str, bool]:
    """Decode only the variables that were dates when they were written."""
    group = zarr.open_group(store, mode="r")
    dates: Any = group.attrs["dates"]
    return {name: name in dates for name in group}


def write_labels(place: Place, generation: str, labels: xr.Dataset, dates: list[str]) -> None:
    """Store the source's coordinates and covariates, of which these hold dates."""
    # A name is a folder here, and an entry of a list that has spaces between its entries.
    names = [*map(str, dict.fromkeys([*labels.variables, *labels.dims]))]
    folded = [name.lower() for name in names]
    safe = {
        name: f"hpipe_label_{i}"
        for i, name in enumerate(names)
        if not re.fullmatch(r"[a-zA-Z]\w{0,99}", name, re.ASCII) or folded.count(name.lower()) > 1
    }
    labels = labels.drop_encoding().rename(safe).copy()
    labels.attrs["dates"] = [safe.get(name, name) for name in dates]
    labels.attrs["names"] = {stored: name for name, stored in safe.items()}
    for variable in labels.variables.values():
        variable.attrs = json.loads(json.dumps(variable.attrs, default=_plain))
        variable.attrs.pop("_FillValue", None)
    labels = _evenly_chunked(labels)
    with place.writing(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(Zarr V3|Zarr format 3) specification.*")
        place.remove(f"{generation}/labels")
        labels.to_zarr(place.zarr(f"{generation}/labels"), consolidated=False, zarr_format=3)


def _evenly_chunked(labels: xr.Dataset) -> xr.Dataset:
    for name, one in labels.variables.items():
        if one.chunks is not None:
            even = one.chunk({dim: max(sizes) for dim, sizes in one.chunksizes.items()})
            labels = (
                labels.assign_coords({name: even})
                if name in labels.coords
                else labels.assign({name: even})
            )
    return labels


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def mark_of(place: Place) -> dict[str, Any] | None:
    """Return what hpipe wrote in the root's attributes, if this is one of its stores."""
    files, name = place.at("zarr.json")
    try:
        mark = parse_json(files.cat_file(name))["attributes"]["hpipe"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return mark if isinstance(mark, dict) and "version" in mark else None


def _set_mark(place: Place, mark: dict[str, Any]) -> None:
    with place.writing():
        zarr.open_group(place.zarr(), mode="a", zarr_format=3).attrs.put({"hpipe": mark})


def open_store(place: Place) -> Store:
    """Open a finished store."""
    mark = mark_of(place)
    if mark is None:
        files, root = place.at()
        if not files.exists(root):
            raise StoreError(f"There is no store at {place}. Check the path, or run prepare.")
        raise StoreError(
            f"{place} is not a prepared store, or has lost its manifest. Run prepare on the data."
        )
    if mark["version"] not in range(1, VERSION + 1):
        raise StoreError(
            f"The store {place} has format version {mark['version']}, which is newer than the "
            f"version {VERSION} that this hpipe reads. Upgrade hpipe."
        )
    if not mark.get("finished"):
        raise StoreError(f"The store {place} is unfinished: prepare was interrupted. Run it again.")
    try:
        return Store(place, manifest_from(mark))
    except (KeyError, TypeError, HpipeError):
        raise StoreError(f"The manifest of {place} is damaged. Prepare it again.") from None


def existing(place: Place) -> dict[str, Any] | None:
    """Return the mark of the finished store at this place. Raise if something else is there."""
    mark = mark_of(place)
    files, root = place.at()
    if mark is None and (files.isfile(root) or set(place.names()) - {_LOCK}):
        raise StoreError(
            f"{place} already exists and is not an hpipe store, so it is left as it is. Choose "
            "another path."
        )
    return mark if mark and mark.get("finished") else None


def locked(place: Place) -> AbstractContextManager[Check]:
    """Wait for any other run that is preparing this store."""
    if place.temporary:
        return contextlib.nullcontext(lambda: None)
    return turn_at(Place(f"{place}/{_LOCK}"), place)


@contextlib.contextmanager
def new_generation(place: Place, key: str = "") -> Iterator[Scratch]:
    """Yield the scratch of a fresh generation, or of an unfinished one that had the same key.

    It outlasts an interruption or a full disk, but not a fault in the data or in itself.
    """
    if mark_of(place) is None:
        _set_mark(place, {"version": VERSION, "finished": False})
    begun = [Scratch(place, name) for name in _unfinished(place)]
    scratch = next((one for one in begun if key and key in one.names()), None)
    for stale in set(begun) - {scratch}:
        place.remove(stale.generation)
    if scratch is None:
        scratch = Scratch(place, f"g{uuid.uuid4().hex[:12]}")
        with place.writing():
            zarr.create_group(place.zarr(scratch.generation))
        scratch.put(key or "begun")
    try:
        yield scratch
    except (DataError, Spoilt):
        with contextlib.suppress(OSError):
            place.remove(scratch.generation)
        raise


def left_behind(place: Place, name: str) -> list[Any]:
    """Return the arrays of a scratch file, if a run that was stopped left it."""
    for generation in _unfinished(place):
        with contextlib.suppress(StoreError):
            return Scratch(place, generation).get(name)[:-1]
    return []


def _unfinished(place: Place) -> list[str]:
    """Return the generations that the manifest does not name."""
    current = (mark_of(place) or {}).get("generation")
    return [one for one in place.names() if re.fullmatch("g[0-9a-f]{12}", one) and one != current]


def finish(place: Place, manifest: Manifest) -> Store:
    """Write the manifest, and drop all that it does not name."""
    _set_mark(place, manifest.to_json())
    with contextlib.suppress(OSError):
        for name in _unfinished(place):
            place.remove(name)
    return tidied(open_store(place))


def tidied(store: Store) -> Store:
    """Drop the scratch files, which a run that was stopped at its very end leaves too."""
    with contextlib.suppress(OSError):
        Scratch(store.place, store.manifest.generation).remove()
    return store
