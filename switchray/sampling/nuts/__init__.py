"""The No-U-Turn sampler, with Metropolis moves for what gradients cannot cross.

`sampler` is the entry: a global search (`modes`), a `warmup`, and `chains` run until they mix.
"""
