# `smc` and `nuts` on the same data, with 25 unknowns. Every time may lie anywhere in the record.
name: many-unknowns
model: model.yaml
seed: 1

data:
  simulate:
    datasets: 1
    times: {start: 0, stop: 120, step: 1}
    truth: {
      q0: 3, q1: 6, q2: 2, q3: 5, q4: 8, q5: 4,
      s1: 17.4, s2: 41.2, s3: 58.7, s4: 80.3, s5: 103.6,
      c0: 2, c1: 1, c2: 3, c3: 1.5, c4: 0.7, c5: 2.5,
      t1: 25.5, t2: 49.8, t3: 69.1, t4: 90.4, t5: 110.2,
      drain: 0.35, decay: 0.12, noise: 0.8,
    }

grid:
  method: [smc, nuts]
