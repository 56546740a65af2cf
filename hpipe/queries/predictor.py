"""The object that answers queries."""

from __future__ import annotations

import os
import threading
from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.primitives.callback import answer_of
from hpipe.errors import DataError
from hpipe.jit import unchecked
from hpipe.model.documents import from_document
from hpipe.model.model import Model
from hpipe.queries import archive
from hpipe.queries.algebra.frame import Frame, Query
from hpipe.queries.algebra.leaves import Leaves, query_leaves, room_for
from hpipe.queries.algebra.sparse import METHODS, Sparse, memo_for, query_sparse
from hpipe.queries.inputs import Inputs
from hpipe.queries.shelf import is_mapped
from hpipe.store.manifest import header_from


class PointPredictor:
    """What `point_predictor` returns. Any number of threads may query it at once.

    A point is a row of numbers: its coordinates, then its covariates. Dates are days since 1970.
    Several points are a table, or a DataFrame with those columns.
    """

    def __init__(self, inputs: Inputs, frame: Frame, index: Sparse | Leaves, promise: str) -> None:
        self._inputs, self._frame, self._index, self._promise = inputs, frame, index, promise
        self._local = threading.local()

    @property
    def method(self) -> str:
        """The method that answers."""
        return METHODS[self._index.method] if isinstance(self._index, Sparse) else "tree"

    @property
    def model(self) -> Model:
        return self._inputs.model

    def predict(self, X: Any) -> tuple[Floats, Floats]:
        """Return the mean and variance (m,) of a new observation, nugget included, at m points.

        With several replicates the mean is (m, replicates).
        """
        points = self._inputs.table(X)
        out = self._answer(points, points, True)
        self._inputs.add_nugget(points, out[-1])
        return out[0] if len(out) == 2 else out[:-1].T, out[-1]

    def covariance(self, a: Any, b: Any) -> Floats:
        """Return the posterior covariance (m,) of the noise-free field at a[i] and b[i].

        Either may be a single point.
        """
        first, second = self._inputs.table(a), self._inputs.table(b)
        if len(first) != len(second):
            if 1 not in (len(first), len(second)):
                raise DataError(
                    f"There are {len(first)} and {len(second)} points. Give as many of each, or "
                    "a single one."
                )
            first, second = (np.array(one, order="C") for one in np.broadcast_arrays(first, second))
        return self._answer(first, second, False)[-1]  # type: ignore[no-any-return]

    def _answer(self, first: Floats, second: Floats, same: bool) -> Floats:
        out = np.empty((self._frame.replicates + 1, len(first)))
        try:
            code, arguments = self._local.ready
        except AttributeError:
            code, arguments = self._local.ready = self._ready(first, out)
        if (row := code(*arguments, first, second, same, out)) >= 0:
            answer_of(arguments[1].handle)
            width = len(self._inputs.names)
            shown = {str(points[row, :width].tolist()) for points in (first, second)}
            raise DataError(
                f"There is no answer at row {row}, {' and '.join(shown)}. Give finite numbers for "
                f"{', '.join(self._inputs.names)}, on the {self._inputs.header.geometry}."
            )
        return out

    def _ready(self, points: Floats, out: Floats) -> tuple[Any, tuple[Any, ...]]:
        """Return the machine code, and its first arguments with this thread's own memory."""
        kernel, frame, index = self._inputs.covariance(), self._frame, self._index
        rows, columns = (2, len(frame.centres)), (2, len(frame.constants))
        query = Query(*map(np.zeros, (rows, (self._inputs.axes, 2), columns, columns)))
        function: Any = query_sparse if isinstance(index, Sparse) else query_leaves
        memory = memo_for(index) if isinstance(index, Sparse) else room_for(index)
        arguments = (frame, kernel, index, query, memory)
        return unchecked(function, *arguments, points, points, True, out), arguments

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one file. To replace anything but a predictor takes `overwrite=True`."""
        header = self._inputs.to_json() | {"method": self.method, "promise": self._promise}
        archive.write(path, header, self._arrays(), overwrite)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> PointPredictor:
        """Read what `save` wrote. It needs neither the store nor a cluster."""
        header, arrays = archive.read(path)
        model, apart = from_document(header["model"]), header["method"] != "tree"
        inputs = Inputs(model, header_from(header["header"]), apart)
        return _assembled(inputs, arrays, header["promise"])

    def _arrays(self) -> dict[str, Any]:
        return archive.flattened("frame", self._frame) | archive.flattened("index", self._index)

    def __reduce__(self) -> tuple[Any, ...]:
        """Lets Dask send it to workers."""
        inputs = Inputs(self.model, self._inputs.header, self._inputs.apart)
        return _assembled, (inputs, self._arrays(), self._promise)

    def _bytes(self, mapped: bool) -> int:
        arrays = self._arrays().values()
        return sum(np.asarray(one).nbytes for one in arrays if is_mapped(one) == mapped)

    def __sizeof__(self) -> int:
        return self._bytes(mapped=False)

    def __repr__(self) -> str:
        size, on_disk = f"{self.__sizeof__() / 1e6:,.1f} MB", self._bytes(mapped=True)
        size += f", and {on_disk / 1e6:,.1f} MB on disk" * bool(on_disk)
        return f"PointPredictor({self.method!r}: {self._promise}; {size})"


def _assembled(inputs: Inputs, arrays: dict[str, Any], promise: str) -> PointPredictor:
    arrays = {"index.shear": inputs.header.shape.shearing} | arrays  # version 1 has none
    index = archive.rebuilt("index", Sparse if inputs.apart else Leaves, arrays)
    return PointPredictor(inputs, archive.rebuilt("frame", Frame, arrays), index, promise)
