# A noisy signal that is pulled to a higher level in random spells. The lower level itself
# changes once, at an unknown time.
states:
  x: Normal(0, 0.5)

switching:
  base: [0, tau, -1]

process_noise:
  x: 0.3

regimes:
  resting:
    transitions: {resting: stay}
    equations: {x: pull * (base - x)}
  active:
    transitions: {active: stay}
    equations: {x: pull * (base + lift - x)}

parameters:
  pull: LogNormal(0, 0.25)
  lift: LogNormal(log(3), 0.2)
  stay: Normal(2, 0.5)
  noise: LogNormal(log(0.3), 0.3)
  tau: Uniform(10, 50)

observations:
  y: Normal(x, noise)
