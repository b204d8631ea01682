"""Estimating reaction rates from exact counts: what `lla` and the three EMs share.

The model is that of Framba, Vinciotti and Wit, "Latent event history models for quasi-reaction
systems". Between two rows each reaction has rate times exposure expected events, and the change in
counts (the *step*) is the net-change matrix times the events, which are not observed.

`fitting` is the course of a fit. `network`, `intervals`, `feasibility` and `counts` prepare the
data. `least_squares`, `kalman` and `em_newton` estimate, with the E-steps of `gaussian` and
`poisson`. `estimates`, `bias`, `findings` and `groups` report.
"""
