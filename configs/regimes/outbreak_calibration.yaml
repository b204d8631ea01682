# Truths from the prior, and exact paths of the reactions: this tests the filter's likelihood too.
model: outbreak.yaml
method: {name: smc, draws: 200, predictions: none}

data:
  simulate: {datasets: 200, times: "1:40:1", process: gillespie, noise: true}
