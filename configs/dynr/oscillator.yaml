# A damped oscillator that is pushed at random; only its position is measured.
states:
  x1: Normal(inipos, 1)
  x2: Normal(1, 1)

equations:
  x1: x2
  x2: spring * x1 + friction * x2

process_noise:
  x2: dnoise

parameters:
  spring: {start: -0.1}
  friction: {start: -0.2}
  dnoise: {start: 1, min: 0}
  mnoise: {start: 1.5, min: 0}
  inipos: {start: 0}

likelihood: filtered
observations:
  y1: Normal(x1, sqrt(mnoise))
