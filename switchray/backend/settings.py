"""JAX's process-wide settings. Importing this module applies them."""

import hashlib
import os
import platform
from pathlib import Path

import jax

# Undocumented: compiles a whole loop as one kernel, instead of calling one for each operation.
ONE_KERNEL_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
if jax.__version_info__ < (0, 12):
    # Or LLVM leaves a loop with many outputs scalar. An option that it does not know ends the
    # process, so this one goes only to the releases that are known to have it, and need it.
    ONE_KERNEL_LOOPS += ",-vectorize-memory-check-threshold=100000"
WIDE_VECTORS = "--xla_cpu_prefer_vector_width=512"
CACHE_BYTES = 2**30


def cache_folder() -> Path | None:
    """This machine's private folder of compiled kernels; None if there can be none."""
    chosen = os.environ.get("SWITCHRAY_CACHE")
    if chosen == "":
        return None
    try:
        user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(chosen or user_cache / "switchray") / _processor()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _processor() -> str:
    """Machines that share a home must not share machine code, unless their CPUs are alike."""
    features = platform.processor() if platform.system() != "Linux" else ""
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        with cpuinfo.open() as lines:
            features = next((line for line in lines if line.startswith(("flags", "Feat"))), "")
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:12]}"


def _configure() -> None:
    flags = os.environ.get("XLA_FLAGS", "")
    ours = [flag for flag in (ONE_KERNEL_LOOPS, WIDE_VECTORS) if flag.split("=")[0] not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *ours]).strip()
    # diffrax's run-time checks are host callbacks, which keep a kernel out of the disk cache.
    os.environ.setdefault("EQX_ON_ERROR", "nan")
    jax.config.update("jax_enable_x64", True)
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR") and (folder := cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder / "xla"))
        # JAX locks the cache only when it is bounded.
        jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


_configure()
