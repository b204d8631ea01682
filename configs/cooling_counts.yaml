# Is the true number of changes found? The ambient temperature changes by 12 to 18 degrees,
# under noise of 0.5.
name: cooling-counts
model: cooling
seed: 1

data:
  simulate:
    datasets: 10
    times: {start: 0, stop: 100, step: 1}

method: smc

grid:
  data.simulate.truth:
    - {ambient_changes: 0, ambient_1: "Normal(20, 1)", k: 0.2, noise: 0.5}
    - {ambient_changes: 1, ambient_1: "Normal(20, 1)", ambient_2: "Normal(32, 1)", k: 0.2, noise: 0.5,
       ambient_time_1: "Uniform(15, 85)"}
    - {ambient_changes: 2, ambient_1: "Normal(20, 1)", ambient_2: "Normal(32, 1)", k: 0.2, noise: 0.5,
       ambient_3: "Normal(14, 1)", ambient_time_1: "Uniform(15, 45)", ambient_time_2: "Uniform(55, 85)"}
    - {ambient_changes: 3, ambient_1: "Normal(20, 1)", ambient_2: "Normal(32, 1)", k: 0.2, noise: 0.5,
       ambient_3: "Normal(14, 1)", ambient_4: "Normal(26, 1)", ambient_time_1: "Uniform(15, 30)",
       ambient_time_2: "Uniform(42, 58)", ambient_time_3: "Uniform(70, 85)"}
