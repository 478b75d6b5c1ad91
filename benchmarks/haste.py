"""Settings for tests and trial runs, whose time is nearly all in tracing and compiling."""

import gc
import os

import jax


def trim_overheads() -> None:
    """Save what time can be saved in Python and LAPACK, and leave the compiled code as it is."""
    # Tracing makes millions of objects that live on, which the collector would visit again.
    gc.set_threshold(50_000, 20, 100)
    _configure("jax_traceback_in_locations_limit", 0)
    # On a busy machine LAPACK's threads spin and wait, which made one test three times as slow.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def compile_quickly() -> None:
    """Turn XLA's optimisations off. Call it before the first computation."""
    _configure("jax_disable_most_optimizations", True)
    flags = ["--xla_cpu_parallel_codegen_split_count=1", os.environ.get("XLA_FLAGS", "")]
    # Later versions have only the slower code generator.
    if jax.__version_info__ < (0, 11):
        flags.insert(0, "--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(flags)


def _configure(name: str, value: int) -> None:
    """In this process, and in those that it starts."""
    jax.config.update(name, value)
    os.environ[name.upper()] = str(int(value))
