"""What `mle` and `map` share: a model posed to `switchray.optimisation`, and the answer as a fit.

`maximise` is the course of a fit. `bounds`, `search_space`, `starts` and `change_times` make the
`objective`; `estimates`, `findings` and `scoring` report its `solution`.
"""
