# A rate that changes once: simultaneous inference beside the event-count methods, on the same
# Gillespie paths. The latter detect the time first, and then fit each segment's rate.
model: gene_expression_filtered
seed: 1

data:
  simulate:
    datasets: 50
    process: gillespie
    times: {start: 0, stop: 50, step: 0.1}
    truth:
      k1: LogNormal(log(30), 0.1)
      k2: LogNormal(log(15), 0.1)
      tau: Uniform(12, 38)

grid:
  method: [smc, lla, em, em-gaussian, em-poisson]
