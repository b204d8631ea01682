# The published gene-expression datasets: simultaneous inference beside the two-stage baselines.
model: gene_expression
seed: 1

data:
  file: data/gene/observations.csv
  truth: data/gene/reference.csv

grid:
  method:
    - smc
    - {name: two-stage, detector: least-squares}
    - {name: two-stage, detector: segmented}
    - {name: two-stage, detector: bayesian}
