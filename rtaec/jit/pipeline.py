"""Numba's compiler without the passes that no kernel needs."""

from typing import Any

from numba.core.compiler import CompilerBase, DefaultPassBuilder

# Kernels have no closures, `with` blocks, array expressions or literal arguments.
_NEEDLESS = {
    "WithLifting", "InlineClosureLikes", "RewriteDynamicRaises", "MakeFunctionToJitFunction", "FindLiterallyCalls",
    "LiteralUnroll", "LiteralPropagationSubPipelinePass", "DeadBranchPrune", "RewriteSemanticConstants",
    "NopythonRewrites",
}  # fmt: skip


class Pipeline(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [each for each in manager.passes if each[0].__name__ not in _NEEDLESS]
        manager.finalize()
        return [manager]
