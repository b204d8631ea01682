# Epidemics as long as the German one, drawn from the prior.
model: seird
method: smc

data:
  simulate: {datasets: 300, times: "0:119:1"}
