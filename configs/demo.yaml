# What `make demo` runs: can the change in a predator-prey system be found, and what does a wrong
# death rate do to the estimates? The data is simulated with delta = 0.4.
name: demo
model: lotka_volterra
seed: 1

data:
  simulate:
    datasets: 4
    times: {start: 0, stop: 50, step: 0.1}
    truth:
      tau: Uniform(15, 35)

method: smc

grid:
  model.parameters.delta: [0.4, 0.38]
