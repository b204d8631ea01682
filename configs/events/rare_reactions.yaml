# With a long series, only the published EM stays biased on the rare reactions.
model: cell_differentiation
seed: 1

data:
  simulate: {datasets: 30, every: 10, intervals: 1000}

grid:
  method: [lla, em, em-gaussian, em-poisson]
