"""How numba's LLVM code becomes machine code, with less work than numba would spend.

numba optimises each function three times and then translates it, with a copy of all that it calls. So a subroutine at
the depth of four is optimised a dozen times. Here a subroutine is only tidied, and a kernel is optimised as a whole.

The methods with underscores are not part of numba's documented interface. One that numba ceased to call would cost
time and nothing else.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _KernelLibrary(JITCodeLibrary):
    """The code of a kernel, with that of its subroutines."""

    def _optimize_functions(self, module: Any) -> None:
        """Take apart the tuples and arrays that are passed around, which is most of numba's code."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _SubroutineLibrary(_KernelLibrary):
    """The code of a subroutine, which is only ever linked into kernels and so needs no machine code of its own."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> "_SubroutineLibrary":
        """Stands in for the engine that runs machine code, which numba asks to `set_env`."""
        return self

    def set_env(self, name: str, environment: object) -> None:
        """Do nothing, since only code that handles Python objects reads its environment."""


class KernelCompiler(Compiler):
    """The `pipeline_class` for code that is called from Python or by its address."""

    def __init__(self, typing_context: Any, target_context: Any, no_library: None, *more: Any) -> None:
        library = _KernelLibrary(target_context.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing_context, target_context, library, *more)


class SubroutineCompiler(Compiler):
    """The `pipeline_class` for code that only other compiled code calls."""

    def __init__(self, typing_context: Any, target_context: Any, no_library: None, *more: Any) -> None:
        library = _SubroutineLibrary(target_context.codegen(), "subroutine")
        super().__init__(typing_context, target_context, library, *more)
