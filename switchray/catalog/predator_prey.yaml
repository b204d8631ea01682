# Predator and prey, both measured with error; each subject starts near (3, 1).
states:
  prey: Normal(3, 0.1)
  predator: Normal(1, 0.1)

equations:
  prey: a * prey - b * prey * predator
  predator: -c * predator + d * prey * predator

parameters:
  a: {start: 2.1, min: 0}
  b: {start: 1.9, min: 0}
  c: {start: 0.8, min: 0}
  d: {start: 1.1, min: 0}
  var_1: {start: 0.3, min: 0}
  var_2: {start: 0.3, min: 0}

likelihood: filtered
observations:
  x: Normal(prey, sqrt(var_1))
  y: Normal(predator, sqrt(var_2))
