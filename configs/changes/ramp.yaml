# Growth that turns into decline over some days. The start and the length of the turn are unknown.
start: 0
states: {N: 50}
equations: {N: rate * N}
switching:
  rate: {values: [growth, decline], times: [begins], over: length}
parameters:
  growth: Normal(0.1, 0.02)
  decline: Normal(-0.1, 0.03)
  begins: Uniform(5, 25)
  length: LogNormal(log(6), 0.6)
observations:
  count: Poisson(N)
