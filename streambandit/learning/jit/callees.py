"""Compiles a kernel for other kernels to call, without the machine code that only Python needs.

numba gives every function a wrapper for Python and its own machine code, though callers link in
its LLVM code and compile that again. Most kernels are only called by others, so leaving those
out halves the time of a first run.
"""

import functools
from typing import Any

import streambandit.learning.jit.numba_support  # noqa: F401  It explains what is missing below.

# isort: split
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from streambandit.learning.jit.cache import cache_on_disk


class _LinkOnlyLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        """The caller optimises it, once it is linked in."""

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._shared_module = self._get_module_for_linking().clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # LLVM emits no code for these.
        super()._finalize_final_module()


class _LinkOnlyCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        library = _LinkOnlyLibrary(self.state.targetctx.codegen(), function.__qualname__)
        library.enable_object_caching()
        self.state.library = library
        return super().compile_extra(function)


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """What Python calls. Another kernel that names it gets its `_numba_type_`."""

    @functools.cached_property
    def _numba_type_(self) -> Any:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        callee = CPUDispatcher(
            self.py_func, targetoptions=options, pipeline_class=_LinkOnlyCompiler
        )
        cache_on_disk(callee)
        self._callee = callee  # The type holds it only weakly.
        return numba.types.Dispatcher(callee)
