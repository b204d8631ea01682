# A switching autoregression for a real facial EMG record. Its likelihood has several optima.
states:
  x: Normal(0, 1)

process_noise:
  x: q

covariates: {SelfReport: next}
likelihood: filtered

regimes:
  deactivated:
    initial: 10
    transitions: {deactivated: c11}
    updates: {x: phi_1 * x}
    observations:
      iEMG: mu_1 + x
  activated:
    transitions: {deactivated: c21}
    updates: {x: phi_2 * x}
    observations:
      iEMG: mu_2 + beta_2 * SelfReport + x

parameters:
  phi_1: {start: 0.5, max: 1.1}
  phi_2: {start: 0.1, max: 1.1}
  beta_2: {start: 1}
  mu_1: {start: 3}
  mu_2: {start: 4}
  q: {start: 0.5, min: 0}
  c11: {start: 0.7}
  c21: {start: -1}

derived:
  stay_deactivated: sigmoid(c11)
  stay_activated: sigmoid(-c21)
