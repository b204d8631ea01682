# The simulation study of Framba, Vinciotti and Wit, with two more estimators: 4,000 fits.
# The truths are the model's `start` values. `kl` in fits.csv scores each fit on fresh paths.
model: cell_differentiation
seed: 1

data:
  simulate: {datasets: 100, every: 10, intervals: 5}

grid:
  data.simulate.intervals: [5, 50]
  data.simulate.every: [10, 15, 20, 25, 30]
  method: [lla, em, em-gaussian, em-poisson]
