"""What switchray changes in JAX, as docs/architecture.md lists. Importing this applies it."""

import jax

from switchray.backend import kernel_cache, tuning

_LEAST_CACHED_SECONDS = 0.1  # of compiling; below this, reading a file is no quicker


def _configure() -> None:
    jax.config.update("jax_enable_x64", True)
    tuning.install()
    has_own_cache = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if not has_own_cache and (folder := kernel_cache.cache_folder()):
        kernel_cache.install(folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_CACHED_SECONDS)


_configure()
