"""Adding `da.hpipe` to xarray, now or when it is imported, without importing it ourselves.

Every command and worker imports this package first, and xarray takes half a second and 100 MB.
It has no entry point for accessors, so a finder waits for its import and then steps aside.
"""

from __future__ import annotations

import importlib.util
import sys
from typing import Any


def _register(xarray: Any) -> None:
    def accessor(field: Any) -> Any:
        return importlib.import_module("hpipe.adapters.accessor").Accessor(field)

    if not hasattr(xarray.DataArray, "hpipe"):
        xarray.register_dataarray_accessor("hpipe")(accessor)


class _AfterXarray:
    """An import hook that lets the usual loader load xarray, and then registers."""

    _searching = False

    def find_spec(self, name: str, *_: Any) -> Any:
        if name != "xarray" or self._searching:
            return None
        self._searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None:
            load = spec.loader.exec_module

            def load_and_register(module: Any) -> None:
                load(module)
                _register(module)
                # A new list, as another thread may be going through the old one.
                sys.meta_path = [finder for finder in sys.meta_path if finder is not self]

            spec.loader.exec_module = load_and_register
        return spec


def register_accessor() -> None:
    if hasattr(sys.modules.get("xarray"), "register_dataarray_accessor"):
        _register(sys.modules["xarray"])
    else:
        sys.meta_path.insert(0, _AfterXarray())
