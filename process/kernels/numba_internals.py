"""numba's private compiler and cache. They only save time, and `jit` does without them if they go."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
from numba.core import caching, compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.types.misc import unliteral

# Fail here, where the caller can still fall back.
_NEEDED = caching.Cache._load_overload, compiler.DefaultPassBuilder.define_nopython_pipeline

_NEEDLESS = {"InlineClosureLikes", "NopythonRewrites", "InlineOverloads"}


class _PlainLoops(compiler.CompilerBase):
    """Skips the passes for closures and array expressions, which a `filler` or a `helper` never has."""

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in _NEEDLESS]
        pipeline.finalize()
        return [pipeline]


# Wrappers and reference counts that nothing uses take a third of the time to compile.
CALLED = {"no_cfunc_wrapper": True, "_nrt": True}
UNCOUNTED = CALLED | {"_nrt": False, "pipeline_class": _PlainLoops}
INLINED = UNCOUNTED | {"no_cpython_wrapper": True}


class _Library(JITCodeLibrary):
    """Optimises each function once. numba does it three times, which makes our kernels no faster.

    A function that is always inlined is neither optimised nor turned into machine code on its own.
    """

    _is_inlined = False

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout
        defined = [function for function in module.functions if not function.is_declaration]
        self._is_inlined = all(b"alwaysinline" in b" ".join(each.attributes) for each in defined) and bool(
            defined
        )

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(2)
        options.loop_interleaving = False  # our loops are too short to gain by it
        builder = llvm.create_pass_builder(self.codegen._tm, options)
        if self._is_inlined:
            self._finalized = True
            self._get_module_for_linking()  # keeps a copy
            for function in self._final_module.functions:
                if not function.is_declaration:
                    function.linkage = "internal"
            passes = llvm.create_new_module_pass_manager()
            passes.add_global_dead_code_eliminate_pass()
        else:
            passes = builder.getModulePassManager()
            passes.add_refprune_pass()
        passes.run(self._final_module, builder)


@contextmanager
def _optimised_once(codegen: Any) -> Iterator[None]:
    """Only for our own kernels, and only on a numba that uses LLVM's new pass manager, as `_Library` does."""
    usual = codegen._library_class
    if hasattr(codegen, "_pass_builder"):
        codegen._library_class = _Library
    try:
        yield
    finally:
        codegen._library_class = usual


def ignore_constants(compiled: Any) -> None:
    """Compile a dispatcher once for each set of types, and not again for each constant argument."""
    usual = compiled.compile
    compiled.compile = lambda signature: usual(tuple(map(unliteral, signature)))


def cache_by_content(
    compiled: Any, fingerprint: Callable[[], str], on_miss: Callable[[Any], AbstractContextManager[Any]]
) -> None:
    """Key a dispatcher's disk cache on `fingerprint`, in place of its own file's date, and load it quickly.

    Cached code only needs numba's allocator. Setting up the whole compiler adds half a second to each
    command.

    A signature that is not in the cache is looked for again, and else compiled, inside `on_miss(signature)`.
    The dispatcher gains a `lock_path` beside its cache.
    """
    cache = compiled._cache
    index, usual = cache._cache_file, cache.load_overload
    if not hasattr(index, "_source_stamp") or not hasattr(index, "_load_index"):
        raise AttributeError("numba's cache has no source stamp")
    codegen = compiled.targetctx.codegen()
    if not hasattr(codegen, "_library_class") or not hasattr(codegen, "_tm"):
        raise AttributeError("numba's code generator is built otherwise")
    stem, compiling = index._index_path.removesuffix(".nbi"), ExitStack()

    def read(signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return cache._load_overload(signature, context)
        except Exception:
            return usual(signature, context)

    def load(signature: Any, context: Any) -> Any:
        index._source_stamp = fingerprint()
        if (result := read(signature, context)) is not None:
            return result
        compiling.enter_context(on_miss(signature))
        return read(signature, context)

    def save(signature: Any, result: Any, usual: Any = cache.save_overload) -> None:
        with suppress(OSError):  # a full disk only means compiling again next time
            # The index is written first, and until the code follows it must not point at stale code.
            for stale in () if index._load_index() else Path(stem).parent.glob(f"{Path(stem).name}.*.nbc"):
                stale.unlink()
            usual(signature, result)

    def compile_(signature: Any, usual: Any = compiled.compile) -> Any:
        with global_compiler_lock, compiling, _optimised_once(codegen):
            return usual(signature)

    cache.load_overload, cache.save_overload = load, save
    compiled.compile, compiled.lock_path = compile_, stem + ".lock"
    ignore_constants(compiled)
