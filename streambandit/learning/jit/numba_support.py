"""Checks, on import, that numba has the private parts that we build on, and room to run."""

import pkgutil

import numba

from streambandit.errors import StreambanditError
from streambandit.learning.jit.memory_limit import load_blas_within_limits

SUPPORTED = "numba>=0.66,<0.69"
CURE = f"Install a supported version: pip install '{SUPPORTED}'"

_NEEDED_TO_COMPILE = [
    "numba.core.base:BaseContext.insert_const_string",
    "numba.core.base:BaseContext.make_array",
    "numba.core.callconv:CPUCallConv.call_function",
    "numba.core.callconv:CPUCallConv.get_function_type",
    "numba.core.callconv:CPUCallConv.return_status_propagate",
    "numba.core.codegen:JITCPUCodegen._function_pass_manager",
    "numba.core.codegen:JITCPUCodegen._module_pass_manager",
    "numba.core.codegen:JITCodeLibrary._finalize_dynamic_globals",
    "numba.core.codegen:JITCodeLibrary._get_compiled_object",
    "numba.core.codegen:JITCodeLibrary._optimize_functions",
    "numba.core.codegen:JITCodeLibrary.get_pointer_to_function",
    "numba.core.codegen:JITCodeLibrary._finalize_final_module",
    "numba.core.codegen:JITCodeLibrary._get_module_for_linking",
    "numba.core.codegen:JITCodeLibrary._optimize_final_module",
    "numba.core.compiler:Compiler.compile_extra",
    "numba.core.compiler:CompileResult._find_referenced_environments",
    "numba.core.cgutils:add_global_variable",
    "numba.core.cgutils:if_unlikely",
    "numba.core.cgutils:is_null",
    "numba.core.cpu:CPUTargetOptions._nrt",
    "numba.core.cpu:CPUTargetOptions.no_cfunc_wrapper",
    "numba.core.cpu:CPUTargetOptions.no_cpython_wrapper",
    "numba.core.environment:Environment.from_fndesc",
    "numba.core.imputils:lower_getattr_generic",
    "numba.core.imputils:lower_setattr_generic",
    "numba.core.lowering:Lower._lower_call_normal",
    "numba.core.lowering:Lower.lower_binop",
    "numba.core.lowering:Lower.lower_getitem",
    "numba.core.lowering:Lower.lower_setitem",
    "numba.core.pythonapi:PythonAPI._get_function",
    "numba.core.registry:CPUDispatcher._numba_type_",
    "numba.core.typed_passes:AnnotateTypes",
    "numba.core.typed_passes:IRLegalization",
    "numba.core.typed_passes:NativeLowering",
    "numba.core.typed_passes:NopythonRewrites",
    "numba.core.types:BoundFunction.get_impl_key",
    "numba.core.types.misc:unliteral",
    "numba.core.typing.templates:AbstractTemplate",
    "numba.core.typing.templates:AttributeTemplate",
    "numba.core.typing.templates:infer_getattr",
    "numba.core.untyped_passes:InlineClosureLikes",
    "numba.cpython.builtins:do_minmax",
    "numba.np.numpy_support:as_dtype",
]


class UnsupportedNumbaError(StreambanditError, ImportError):
    """Kernels cannot be compiled with this numba."""


def lacks(parts: list[str]) -> str:
    """A sentence that names the first missing `module:attribute`, if there is one."""
    for part in parts:
        try:
            pkgutil.resolve_name(part)
        except (ImportError, AttributeError):
            return f"numba {numba.__version__} has no {part.replace(':', '.')}."
    return ""


load_blas_within_limits()
if _fault := lacks(_NEEDED_TO_COMPILE):
    raise UnsupportedNumbaError(f"{_fault} streambandit cannot run without it. {CURE}")
