"""Writing a lazy result to zarr, netCDF, CSV or Parquet: whole, or not at all.

Tasks write their chunks into a hidden zarr draft that is named by the result's key, so a
run that was stopped goes on where it left off. Only a finished output takes its real name.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
import filelock
import xarray as xr
import zarr
from dask.task_spec import TaskRef

from hpipe.errors import StoreError, choices
from hpipe.files import write_text
from hpipe.runtime.graph import Graph
from hpipe.store.place import Place
from hpipe.writers.rows import write_csv, write_parquet

SUFFIXES = (".zarr", ".nc", ".csv", ".parquet")
_KEY = "hpipe_key"


class Output:
    """A path for one result. `key` names that result, and `overwrite` lets it replace another."""

    def __init__(
        self, path: str | os.PathLike[str], key: str, overwrite: bool, suffix: str = ""
    ) -> None:
        self.place, self.key, self.overwrite = Place(path), key, overwrite
        folder, _, self._name = self.place.url.replace(os.sep, "/").rpartition("/")
        self._folder, self.suffix = Place(folder or "/"), suffix or check_suffix(path)
        if not self.place.is_local and self.suffix != ".zarr":
            raise StoreError(
                f"Only zarr can be written to a URL. End {path} in .zarr, or give a local path."
            )

    def is_done(self) -> bool:
        """Return whether this result is already there. Raise if something else is in the way."""
        files, name = self.place.at()
        if not files.exists(name):
            return False
        if self._stored_key() == self.key and not self.overwrite:
            return True
        if not self.overwrite:
            raise StoreError(
                f"{self.place} already exists. Choose another path, or replace it with --overwrite."
            )
        names = set(self.place.names())
        if names and not names & {"zarr.json", ".zgroup"}:
            raise StoreError(
                f"{self.place} is a folder of other files, so it is left as it is. Choose another "
                f"path."
            )
        return False

    def _stored_key(self) -> Any:
        files, name = self.place.at()
        with contextlib.suppress(OSError, ValueError, KeyError):
            if self.suffix == ".zarr":
                return json.loads(files.cat_file(f"{name}/zarr.json"))["attributes"][_KEY]
            if self.suffix == ".nc":
                with xr.open_dataset(name, decode_cf=False) as dataset:
                    return dataset.attrs[_KEY]
            if self.suffix == ".parquet":
                import pyarrow.parquet

                return (pyarrow.parquet.read_schema(name).metadata or {})[_KEY.encode()].decode()
            key, *stamp = json.loads(Path(self.beside("key").url).read_bytes())
            return key if stamp == _stamp(Path(name)) else None
        return None

    def beside(self, ending: str) -> Place:
        """Return a hidden place next to the output."""
        return Place(f"{self._folder.url}/.{self._name}.{ending}")

    def write(self, result: xr.Dataset, label: str) -> None:
        """Compute the result into place."""
        with self.place.writing(), self._locked():
            if self.is_done():
                return
            draft = self.beside(f"{self.key[:16]}.partial")
            for name in self._folder.names():  # drafts of other results
                if (
                    name.startswith(f".{self._name}.")
                    and name.endswith(".partial")
                    and not draft.url.endswith(name)
                ):
                    self._folder.remove(name)
            _fill(draft, result.assign_attrs({_KEY: self.key}), label)
            if self.suffix == ".zarr":
                self._publish_zarr(draft)
            else:
                self._publish_file(draft)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        if not self.place.is_local:
            yield
            return
        lock = self.beside("lock").url
        with filelock.FileLock(lock):
            yield
            if self._stored_key() == self.key:
                with contextlib.suppress(OSError):
                    os.unlink(lock)

    def _publish_zarr(self, draft: Place) -> None:
        files, source = draft.at()
        target = self.place.at()[1]
        if self.place.is_local:
            old = self.beside("old.partial")
            if os.path.lexists(target):
                os.rename(target, old.url)
            os.rename(source, target)
            old.remove("")
            return
        # An object store cannot rename. The group's own metadata goes first and comes last.
        self.place.remove("zarr.json")
        self.place.remove("")
        for name in sorted(files.find(source), key=lambda name: name == f"{source}/zarr.json"):
            files.cp_file(name, target + name.removeprefix(source))
        draft.remove("")

    def _publish_file(self, draft: Place) -> None:
        converted = Path(self.beside("file.partial").url)
        result = xr.open_zarr(draft.zarr(), decode_timedelta=False).drop_encoding()
        with dask.config.set(scheduler="synchronous"):
            if self.suffix == ".nc":
                try:
                    result.to_netcdf(converted, engine="netcdf4")
                except RuntimeError as error:
                    raise OSError(str(error)) from None
            else:
                (write_csv if self.suffix == ".csv" else write_parquet)(result, converted)
        if self.suffix == ".csv":  # which has no place for the key
            write_text(self.beside("key").url, json.dumps([self.key, *_stamp(converted)]))
        converted.replace(self.place.url)
        shutil.rmtree(draft.url)


def _stamp(path: Path) -> list[int]:
    return [path.stat().st_size, path.stat().st_mtime_ns]


def check_suffix(path: str | os.PathLike[str]) -> str:
    """Return the path's suffix, if it is that of a format that can be written."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise StoreError(
            f"Cannot tell the format of {path} from its ending. {choices(suffix, SUFFIXES)}"
        )
    return suffix


def _fill(draft: Place, result: xr.Dataset, label: str) -> None:
    """Write the chunks that the draft lacks. Each has one writer, and is written atomically."""
    lazy = {name: one for name, one in result.variables.items() if one.chunks is not None}
    for name, one in lazy.items():
        one = one.chunk({dim: max(*sizes, 1) for dim, sizes in one.chunksizes.items()})
        result = (
            result.assign_coords({name: one})
            if name in result.coords
            else result.assign({name: one})
        )
    computed = [str(name) for name in lazy if name in result.data_vars]
    if not _is_laid_out(draft):
        draft.remove("")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*(Zarr V3|Zarr format 3) specification.*")
            options: dict[str, Any] = {"zarr_format": 3, "consolidated": False}
            result.to_zarr(draft.zarr(), compute=False, **options)
            if coordinates := [name for name in lazy if name in result.coords]:
                xr.Dataset({name: result[name].variable for name in coordinates}).to_zarr(
                    draft.zarr(), mode="r+", **options
                )
            zarr.consolidate_metadata(draft.zarr())

    graph, tasks, (files, root) = Graph(), [], draft.at()
    written = set(files.find(root))
    for name, array in zip(
        computed, dask.optimize(*(result[name].data for name in computed)), strict=True
    ):
        graph.tasks.update(array.__dask_graph__())
        for index in itertools.product(*map(range, array.numblocks)) if array.size else ():
            if "/".join([root, name, "c", *map(str, index)]) not in written:
                tasks.append(
                    graph.add(
                        "write",
                        (name, *index),
                        _write,
                        draft,
                        name,
                        index,
                        TaskRef((array.name, *index)),
                    )
                )
    graph.compute(tasks, label)


def _is_laid_out(draft: Place) -> bool:
    files, name = draft.at("zarr.json")
    try:
        return bool(json.loads(files.cat_file(name)).get("consolidated_metadata"))
    except (OSError, ValueError):
        return False


def _write(draft: Place, name: str, index: tuple[int, ...], block: Any) -> None:
    try:
        array = zarr.open_array(draft.zarr(), path=name, mode="r+")
    except (OSError, ValueError):
        raise draft.unseen() from None
    with draft.writing():
        array.with_config({"write_empty_chunks": True}).blocks[index] = block
