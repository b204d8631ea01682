# Logistic growth with one cull. Its time and the share that it removes are unknown.
start: 0
states: {N: 20}
equations: {N: r * N * (1 - N / 200)}
events:
  - {at: tau, set: {N: N * (1 - cull)}}
parameters:
  r: LogNormal(log(0.25), 0.2)
  tau: Uniform(0, 40)
  cull: Beta(2, 2)
  noise: LogNormal(log(0.1), 0.3)
observations:
  y: LogNormal(log(N), noise)
