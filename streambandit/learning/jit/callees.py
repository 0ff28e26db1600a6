"""Compiles a kernel once for each signature, whoever calls it.

numba gives every function machine code and a wrapper for Python, though its callers link in its
LLVM code and compile that again. Here a kernel is first a `_Callee`: LLVM code and no more. Only
one that Python calls is then wrapped, optimised as a whole and turned into machine code.
"""

import copy
import functools
from typing import Any

import streambandit.learning.jit.numba_support  # noqa: F401  It explains what is missing below.

# isort: split
import llvmlite.binding as llvm
import numba
from numba.core import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, compile_result
from numba.core.environment import Environment
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral

from streambandit.learning.jit.cache import cache_on_disk
from streambandit.learning.jit.pipeline import KernelCompiler
from streambandit.learning.jit.progress import PROGRESS


class _CalleeLibrary(JITCodeLibrary):  # type: ignore[misc]
    def add_llvm_module(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout
        exported = []
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self.codegen._function_pass_manager()
                passes.run(function, builder)
                if function.linkage == llvm.Linkage.external:
                    exported.append(function.name)
        self._final_module.link_in(module)
        for name in exported:
            self.get_function(name).linkage = "linkonce_odr"  # Several callers may bring it.

    def _optimize_final_module(self) -> None:
        """The caller does this, once it is linked in."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._shared_module, self._finalized = self._final_module, True

    def _get_compiled_object(self) -> bytes:
        return b""


class _CalleeCompiler(KernelCompiler):
    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library = _CalleeLibrary(state.targetctx.codegen(), function.__qualname__)
        state.flags.no_compile = True
        with PROGRESS.compiling():
            compiled = super().compile_extra(function)
            state.library.finalize()
        # numba finds a callee's code by its entry point, which can be any key.
        state.targetctx.insert_user_function(state.library, compiled.fndesc, [state.library])
        return compiled._replace(entry_point=state.library)


def _rebuild_callee(context: Any, *parts: Any) -> Any:
    """`CompileResult._rebuild`, less the machine code."""
    (name, _, (_, bitcode)), fndesc, env, signature, *_, referenced_envs = parts
    library = _CalleeLibrary(context.codegen(), name)
    library._final_module = llvm.parse_bitcode(bitcode)
    library._finalize_final_module()
    return compile_result(
        typing_context=context.typing_context,
        target_context=context,
        entry_point=library,
        library=library,
        fndesc=fndesc,
        environment=env,
        signature=signature,
        objectmode=False,
        lifted=(),
        reload_init=[],
        referenced_envs=referenced_envs,
    )


class _Callee(CPUDispatcher):  # type: ignore[misc]
    """What other kernels call."""

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        named = {name: _widened(kind) for name, kind in dict(keywords).items()}
        return super().get_call_template(tuple(map(_widened, arguments)), named)

    def add_overload(self, compiled: Any) -> None:
        self.overloads[tuple(compiled.signature.args)] = compiled


def _widened(kind: Any) -> Any:
    """Or each constant, and each width of integer, would compile anew."""
    kind = unliteral(kind)
    return types.int64 if kind == types.int32 else kind


class _EntryLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        """numba's first round of passes only serves to prune reference counts."""
        passes, builder = self.codegen._module_pass_manager()
        passes.run(self._final_module, builder)

    def _get_module_for_linking(self) -> Any:
        """Nothing links it in, so the cache needs only the names of its functions."""
        functions = self.get_defined_functions()
        stubs = (f'define void @"{each.name}"() {{ ret void }}' for each in functions)
        return llvm.parse_assembly("\n".join(stubs))


class _EntryCompiler(Compiler):  # type: ignore[misc]
    def __init__(self, kernel: "Kernel", *arguments: Any) -> None:
        super().__init__(*arguments)
        self._kernel = kernel

    def compile_extra(self, function: Any) -> Any:
        callee, context = self._kernel.callee, self.state.targetctx
        with PROGRESS.compiling():
            context.refresh()
            callee.compile(self.state.args)
            compiled = callee.overloads[tuple(self.state.args)]
            # The wrapper keeps constants in an environment. The callee's is cached without them.
            fndesc = copy.copy(compiled.fndesc)
            fndesc.env_name += "_entry"
            env = Environment.from_fndesc(fndesc)
            library = _EntryLibrary(context.codegen(), function.__qualname__)
            library.enable_object_caching()
            library._final_module = compiled.library._final_module.clone()
            library.get_function(fndesc.llvm_func_name).linkage = "external"
            with context.push_code_library(library):
                context.create_cpython_wrapper(library, fndesc, env, compiled.call_helper)
            entry_point = context.get_executable(library, fndesc, env)
        compiled = compiled._replace(
            library=library, entry_point=entry_point, fndesc=fndesc, environment=env, metadata=None
        )
        for each in compiled._find_referenced_environments():
            library.codegen.set_env(each.env_name, each)
        return compiled


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """What Python calls. Another kernel that names it gets its `_numba_type_`."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        compiler = functools.partial(_EntryCompiler, self)
        super().__init__(function, targetoptions=options, pipeline_class=compiler)
        cache_on_disk(self)

    @functools.cached_property
    def callee(self) -> Any:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        callee = _Callee(self.py_func, targetoptions=options, pipeline_class=_CalleeCompiler)
        cache_on_disk(callee, _rebuild_callee)
        return callee

    @functools.cached_property
    def _numba_type_(self) -> Any:
        return numba.types.Dispatcher(self.callee)
