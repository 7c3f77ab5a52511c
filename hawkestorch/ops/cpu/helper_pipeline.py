"""A Numba pipeline for functions that only kernels call.

Numba optimises every function and generates its machine code, and then does both again for each caller that it is
linked into. A helper's own machine code is never run, and skipping that work saves a third of the time to compile.
"""

from llvmlite import binding, ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager

_NEEDED = "_final_module", "_shared_module", "_optimize_final_module"
_POINTER = ir.IntType(8).as_pointer()


class _HelperLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Keep the functions for callers to link, and leave only the variables that Numba will set."""
        whole: binding.ModuleRef = self._final_module
        for function in whole.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.external:
                function.linkage = "linkonce_odr"
        variables = ir.Module()
        variables.triple = whole.triple
        variables.data_layout = whole.data_layout
        for each in whole.global_variables:
            if each.linkage == binding.Linkage.common:
                variable = ir.GlobalVariable(variables, _POINTER, each.name)
                variable.linkage = "common"
                variable.initializer = _POINTER(None)
        self._shared_module = whole
        self._final_module = binding.parse_assembly(str(variables))


class HelperPipeline(Compiler):
    """Numba has no public setting for this. If its library's names change, helpers are compiled in the usual way."""

    def define_pipelines(self) -> list[PassManager]:
        codegen = self.state.targetctx.codegen()
        name = self.state.func_id.func_qualname
        usual = codegen.create_library(name)
        if self.state.library is None and all(hasattr(usual, each) for each in _NEEDED):
            self.state.library = _HelperLibrary(codegen, name)
        return super().define_pipelines()
