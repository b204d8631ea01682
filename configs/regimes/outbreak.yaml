# A stochastic epidemic whose rate of transmission changes once. Half of each day's new infections
# are reported, with negative-binomial noise.
likelihood: filtered
start: 0

states: {S: 4970, I: 30, C: 0}

switching:
  beta: [beta1, tau, beta2]

reactions:
  S + I -> 2 I + C: beta * S * I / 5000
  I ->: 0.2 * I

parameters:
  beta1: LogNormal(log(0.4), 0.15)
  beta2: LogNormal(log(0.15), 0.3)
  tau: Uniform(8, 25)
  size: LogNormal(log(15), 0.5)

observations:
  cases: NegativeBinomial2(0.5 * increment(C, 1), size)
