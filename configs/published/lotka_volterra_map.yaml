# Does the optimiser find the right mode when the change may be anywhere?
model: lotka_volterra
method: map

data:
  simulate: {datasets: 100, times: "0:50:0.1"}
