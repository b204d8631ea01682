# A switching autoregression in discrete time, for dynr's simulated facial EMG.
states:
  x: Normal(0, 1)

process_noise:
  x: q

covariates: {self: next}
likelihood: filtered

regimes:
  deactivated:
    initial: 10
    transitions: {deactivated: c11}
    updates: {x: phi_1 * x}
    observations:
      EMG: mu_1 + beta_1 * self + x
  activated:
    transitions: {deactivated: c21}
    updates: {x: phi_2 * x}
    observations:
      EMG: mu_2 + beta_2 * self + x

parameters:
  phi_1: {start: 0.1, min: -0.01}
  phi_2: {start: 0.8}
  beta_1: {start: 0}
  beta_2: {start: 1}
  mu_1: {start: 3}
  mu_2: {start: 5.5}
  q: {start: 1, min: 0}
  c11: {start: 1}
  c21: {start: -1}
