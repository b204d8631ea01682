# Did mortality change a second time? The two models are compared by their evidence.
method: smc
seed: 1

data:
  file: data/germany/cumulative_per_million.csv

grid:
  model: [seird, seird_second_change.yaml]
