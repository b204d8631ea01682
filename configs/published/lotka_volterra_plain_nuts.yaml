# The published sampler, when the change may be anywhere. Calibration is expected to fail.
model: lotka_volterra
method: {name: nuts, recipe: plain, chains: 2}

data:
  simulate: {datasets: 60, times: "0:50:0.1"}
