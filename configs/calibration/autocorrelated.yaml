# A level that changes once, under errors whose correlation is unknown. The times are uneven.
model:
  switching: {level: [before, tau, after]}
  parameters:
    before: Normal(0, 2)
    after: Normal(0, 2)
    tau: Uniform(5, 35)
    s: LogNormal(0, 0.3)
    rho: Beta(3, 2)
  observations:
    y: Normal(level, s)
  autocorrelation: {y: rho}

data:
  simulate:
    datasets: 200
    subjects: 2
    times: [0, 0.25, 0.5, 1, 2, 3, 4, 6, 8, 10, 12, 12.5, 13, 16, 19, 22, 24, 25, 26, 30, 34, 37, 40]

method: {name: smc, predictions: none}
