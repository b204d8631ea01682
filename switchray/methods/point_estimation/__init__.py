"""What `mle` and `map` share: a model posed to `switchray.optimisation`, and the answer as a fit.

`maximise` is the course of a fit. `bounds` limit the `objective`. `search_space`, `start_units`,
`starts` and `pulses` say where to search it. `estimates`, `findings` and `scoring` report its
`solution`.
"""
