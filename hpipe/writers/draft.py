"""A zarr group that tasks fill a chunk at a time: the zarr output, and every other's draft."""

from __future__ import annotations

import itertools
import warnings
from typing import Any

import dask
import xarray as xr
import zarr
from dask.task_spec import TaskRef

from hpipe.files import parse_json
from hpipe.runtime.graph import Graph
from hpipe.store.place import Place
from hpipe.writers.formats import KEY
from hpipe.writers.labels import array_names, storable


def key_in(path: str) -> Any:
    return _metadata(Place(path))["attributes"][KEY]


def read(path: str) -> xr.Dataset:
    result: xr.Dataset = xr.open_zarr(Place(path).zarr(), decode_timedelta=False)
    return result


def through(draft: Place, result: xr.Dataset, label: str) -> xr.Dataset:
    """Compute the result's values into the draft, and return it with those in their place."""
    bare = result.drop_vars(list(result.coords))
    fill(draft, bare, label)
    stored, names = read(draft.url), array_names(bare)
    return result.copy(data={name: stored[names[name]].data for name in bare}).drop_encoding()


def fill(draft: Place, result: xr.Dataset, label: str) -> None:
    """Write the chunks that the draft lacks. Each has one writer, and is written atomically."""
    values = {array_names(result)[name] for name in result.data_vars}
    result = storable(result)
    lazy = {name: one for name, one in result.variables.items() if one.chunks and one.size}
    for name, one in lazy.items():
        even = {name: one.chunk({dim: max(*sizes, 1) for dim, sizes in one.chunksizes.items()})}
        result = result.assign_coords(even) if name in result.coords else result.assign(even)
    if not _is_laid_out(draft):
        _lay_out(draft, result, [name for name in lazy if name not in values])

    graph, tasks, (files, root) = Graph(), [], draft.at()
    written, computed = set(files.find(root)), [str(name) for name in lazy if name in values]
    arrays = dask.optimize(*(result[name].data for name in computed))
    for name, array in zip(computed, arrays, strict=True):
        graph.tasks.update(array.__dask_graph__())
        for index in itertools.product(*map(range, array.numblocks)):
            if "/".join([root, name, "c", *map(str, index)]) not in written:
                block = TaskRef((array.name, *index))
                tasks.append(graph.add("write", (name, *index), _write, draft, name, index, block))
    graph.compute(tasks, label)


def _lay_out(draft: Place, result: xr.Dataset, lazy_labels: list[Any]) -> None:
    draft.remove("")
    options: dict[str, Any] = {"zarr_format": 3, "consolidated": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(Zarr V3|Zarr format 3) specification.*")
        result.to_zarr(draft.zarr(), compute=False, **options)
        if lazy_labels:
            labels = xr.Dataset({name: result[name].variable for name in lazy_labels})
            labels.to_zarr(draft.zarr(), mode="r+", **options)
        zarr.consolidate_metadata(draft.zarr())


def _metadata(group: Place) -> Any:
    files, name = group.at("zarr.json")
    return parse_json(files.cat_file(name))


def _is_laid_out(draft: Place) -> bool:
    try:
        return bool(_metadata(draft)["consolidated_metadata"])
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _write(draft: Place, name: str, index: tuple[int, ...], block: Any) -> None:
    try:
        array = zarr.open_array(draft.zarr(), path=name, mode="r+")
    except (OSError, ValueError):
        raise draft.unseen() from None
    with draft.writing():
        array.with_config({"write_empty_chunks": True}).blocks[index] = block
