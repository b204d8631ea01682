# ABC-SMC beside the posterior, on the dataset that the paper shows.
model: lotka_volterra
seed: 1

data:
  file: data/lotka_volterra/dataset_15.csv
  truth: data/lotka_volterra/reference.csv

grid:
  method: [smc, abc]
