"""Work that numba's compiler can be spared. This leans on its internals.

- numba optimises each function with all that it calls, and emits its machine code, so a helper
  three calls deep is worked through four times. Here it waits for an entry to link it in.
- A helper is compiled once for `bool` or `int`, and not again for each constant.
- A function that only borrows its arrays counts no references to them.

A numba that lacks any of these internals compiles in its plain way.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen, compiler, compiler_machinery, ir, registry, typed_passes

#: Expressions that can only pass on arrays which something else keeps alive.
_BORROWS = {"getattr", "build_tuple", "exhaust_iter", "getiter", "iternext", "pair_first"}

_Library: Any = getattr(codegen, "JITCodeLibrary", object)
_Compiler: Any = compiler.Compiler
_Pass: Any = compiler_machinery.AnalysisPass
_machinery: Any = compiler_machinery


def dispatcher_of(function: Callable[..., Any], *, helper: bool) -> Any:
    """Return numba's dispatcher of a helper, or of a function that Python calls."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    options["no_cpython_wrapper"] = helper
    if available():
        options["pipeline_class"] = _HelperCompiler if helper else _EntryCompiler
    dispatcher: Any = numba.njit(**options)(function)
    if helper and available():
        dispatcher.get_call_template = functools.partial(_unliteral, dispatcher.get_call_template)
    return dispatcher


@functools.cache
def available() -> bool:
    """Return whether this numba has the internals that the shortcuts use."""
    needed = [
        (_Library, "_optimize_final_module"),
        (_Library, "_finalize_final_module"),
        (_Library, "_finalize_dynamic_globals"),
        (getattr(codegen, "JITCPUCodegen", None), "_pass_builder"),
        (getattr(binding, "ModulePassManager", None), "add_sroa_pass"),
        (getattr(registry, "CPUDispatcher", None), "get_call_template"),
        (typed_passes, "AnnotateTypes"),
    ]
    return all(hasattr(owner, name) for owner, name in needed)


def _unliteral(get_template: Any, arguments: Any, keywords: Any) -> Any:
    return get_template(tuple(map(numba.types.unliteral, arguments)), keywords)


class _Unloaded:
    """The code generator, as it looks to a library that has no machine code."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def set_env(self, *_: Any) -> None:
        """Only a function that Python calls has Python objects to reach."""


class _HelperLibrary(_Library):
    """LLVM code that is only tidied, since every entry that needs it copies it."""

    @property
    def codegen(self) -> Any:
        return _Unloaded(self._codegen)

    def add_llvm_module(self, module: Any) -> None:
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._codegen._pass_builder())
        self._final_module.link_in(module)

    def _optimize_final_module(self) -> None:
        """Leave that to the entry."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


def _is_our_intrinsic(function: Any) -> bool:
    """Ours return views that have no owner."""
    return type(function).__name__ == "_Intrinsic" and function.__module__.startswith("hpipe.")


def _only_borrows(state: Any) -> bool:
    """Return whether a typed function neither makes an array nor returns one."""

    def counted(kind: Any) -> bool:
        return bool(state.targetctx.data_model_manager[kind].contains_nrt_meminfo())

    def may_allocate(line: Any) -> bool:
        if isinstance(line, ir.SetItem | ir.StaticSetItem):
            return counted(state.typemap[line.value.name])
        if not (isinstance(line, ir.Assign) and isinstance(line.value, ir.Expr)):
            return False
        if line.value.op in _BORROWS or not counted(state.typemap[line.target.name]):
            return False
        called = state.typemap[line.value.func.name] if line.value.op == "call" else None
        return not _is_our_intrinsic(getattr(called, "typing_key", None))

    lines = (line for block in state.func_ir.blocks.values() for line in block.body)
    return not (counted(state.return_type) or any(map(may_allocate, lines)))


@_machinery.register_pass(mutates_CFG=False, analysis_only=True)
class _StopCounting(_Pass):
    _name = "hpipe_stop_counting"

    def __init__(self) -> None:  # abstract in numba
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        if _only_borrows(state):
            state.targetctx = state.targetctx.subtarget(enable_nrt=False)
        return False


class _EntryCompiler(_Compiler):
    def define_pipelines(self) -> Any:
        (passes,) = super().define_pipelines()
        passes.add_pass_after(_StopCounting, typed_passes.AnnotateTypes)
        passes.finalize()
        return [passes]


class _HelperCompiler(_EntryCompiler):
    def define_pipelines(self) -> Any:
        self.state.library = _HelperLibrary(self.state.targetctx.codegen(), "helper")
        return super().define_pipelines()
