# COVID-19 in Germany, spring 2020: simultaneous inference beside the two-stage baselines.
model: seird
seed: 1

data:
  file: data/germany/cumulative_per_million.csv

grid:
  method:
    - smc
    - {name: two-stage, detector: least-squares, detect: {beta: cases, mu: deaths}}
    - {name: two-stage, detector: segmented, detect: {beta: cases, mu: deaths}}
    - {name: two-stage, detector: bayesian, detect: {beta: cases, mu: deaths}}
    - {name: two-stage, changepoints: germany_detectors.csv, column: segmented}
    - {name: two-stage, changepoints: germany_detectors.csv, column: Rbeast}
    - {name: two-stage, changepoints: germany_detectors.csv, column: mcp}
    - {name: two-stage, changepoints: germany_detectors.csv, column: strucchange}
