"""The No-U-Turn sampler, with Metropolis steps for what gradients cannot cross."""
