# The catalog model `seird`, with a second change in mortality.
start: 2020-03-01

states:
  S: 1e6 - E0 - I0
  E: E0
  I: I0
  R: 0
  D: 0
  C: I0  # everyone who has become infectious so far

let:
  N: S + E + I + R
  E0: I0 * (1 + 0.25125313 / gamma)  # 0.2513 is the prior mean of sigma

reactions:
  S + I -> E + I: beta * S * I / N
  E -> I + C: sigma * E
  I -> R: gamma * I
  I -> D: mu * I

switching:
  beta: [beta1, tau_beta1, beta2, tau_beta2, beta3]
  mu: [mu1, tau_mu, mu2, tau_mu2, mu3]

parameters:
  beta1: LogNormal(log(0.5), 0.2)
  beta2: LogNormal(log(0.25), 0.2)
  beta3: LogNormal(log(0.05), 0.2)
  mu1: LogNormal(log(0.001), 0.1)
  mu2: LogNormal(log(0.004), 0.1)
  mu3: LogNormal(log(0.004), 0.1)
  sigma: LogNormal(log(0.25), 0.1)
  gamma: 1 / 14
  I0: 0.611732012
  tau_beta1: Uniform("2020-03-10", "2020-04-04")
  tau_beta2: Uniform("2020-04-04", "2020-04-29")
  tau_mu: Uniform("2020-03-10", "2020-04-29")
  tau_mu2: Uniform("2020-04-29", "2020-06-28")

observations:
  cases: Normal(C, 0.1 * sqrt(max(var(C), 1)))
  deaths: Normal(D, 0.1 * sqrt(max(var(D), 1)))
