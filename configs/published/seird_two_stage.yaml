# The first datasets of seird_calibration.yaml under the baseline, which is expected to fail.
model: seird
method: {name: two-stage, detector: segmented, detect: {beta: cases, mu: deaths}}

data:
  simulate: {datasets: 40, times: "0:119:1"}
