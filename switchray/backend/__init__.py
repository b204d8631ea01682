"""All that knows JAX's compiler, XLA: settings, the kernel cache, fusion and batching."""
