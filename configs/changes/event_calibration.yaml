# Truths are drawn from the prior.
model: event.yaml
method: {name: smc, predictions: none}

data:
  simulate: {datasets: 200, times: "1:40:1"}
