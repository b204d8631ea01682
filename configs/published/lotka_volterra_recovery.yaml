# The published Lotka-Volterra datasets: simultaneous inference beside the two-stage baselines.
model: lotka_volterra
seed: 1

data:
  file: data/lotka_volterra/observations.csv
  truth: data/lotka_volterra/reference.csv

grid:
  method:
    - smc
    - {name: two-stage, detector: least-squares}
    - {name: two-stage, detector: segmented}
    - {name: two-stage, detector: bayesian}
    - {name: two-stage, changepoints: data/lotka_volterra/detectors.csv, column: mcp}
