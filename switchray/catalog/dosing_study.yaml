# A drug taken by mouth, whose clearance changes at an unknown time. Times are in hours, and the
# data is in NONMEM's layout.
states: {depot: 0, central: 0}

equations:
  depot: -absorption * depot
  central: absorption * depot - clearance / volume * central

doses:
  depot: {cmt: 1, lag: lag}

switching:
  clearance: [before, tau, after]

parameters:
  absorption: LogNormal(log(1.2), 0.3)
  lag: Uniform(0, 0.5)
  volume: {prior: 'LogNormal(log(30), 0.3)', per: subject}
  before: LogNormal(log(4), 0.4)
  after: LogNormal(log(2), 0.4)
  tau: Uniform(12, 84)
  error: LogNormal(log(0.1), 0.3)

derived:
  ratio: after / before

observations:
  DV: Normal(central / volume, 0.02 + error * central / volume)
