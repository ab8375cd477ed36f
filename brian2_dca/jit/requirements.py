"""What the kernels need of Numba beyond its documented interface. It is checked on import."""

import numba

from brian2_dca.internals import require_names

PRIVATE_PARTS = {
    "numba.core.caching": "NullCache.load_overload NullCache.save_overload",
    "numba.core.codegen": """JITCodeLibrary _optimize_functions _finalize_final_module _finalized
        _get_module_for_linking _data_layout magic_tuple CPUCodeLibrary.finalize _linking_libraries
        _shared_module _dynamic_globals""",
    "numba.core.compiler": """CompileResult._rebuild CompileResult._reduce define_pipelines
        CompilerBase.compile_extra""",
    "numba.core.untyped_passes": "InlineInlinables._do_work",
    "numba.core.inline_closurecall": "InlineWorker.run_untyped_passes _compiler_pipeline",
    "numba.core.funcdesc": "unique_id",
    "numba.core.dispatcher": "_cache load_overload save_overload targetoptions",
}

if numba.config.DISABLE_JIT:
    raise RuntimeError(
        "brian2_dca cannot run with NUMBA_DISABLE_JIT set, since its kernels exist only as "
        "machine code; unset it"
    )
require_names(PRIVATE_PARTS)
