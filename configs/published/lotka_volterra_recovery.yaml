# The published Lotka-Volterra datasets: simultaneous inference beside the two-stage baselines.
# Like the published detectors, ours look at the prey only.
model: lotka_volterra
seed: 1

data:
  file: data/lotka_volterra/observations.csv
  truth: data/lotka_volterra/reference.csv

grid:
  method:
    - smc
    - {name: two-stage, detector: least-squares, detect: {alpha: U}}
    - {name: two-stage, detector: segmented, detect: {alpha: U}}
    - {name: two-stage, detector: bayesian, detect: {alpha: U}}
    - {name: two-stage, changepoints: data/lotka_volterra/detectors.csv, column: mcp}
