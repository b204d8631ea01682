# With many events between rows, propensities no longer hold still. Does the filter cure the bias?
model: cell_differentiation
seed: 1

data:
  simulate: {datasets: 30, every: 30, intervals: 50}

grid:
  data.simulate.every: [30, 100, 300]
  method: [lla, em, em-gaussian, {name: mle, predictions: none}]
