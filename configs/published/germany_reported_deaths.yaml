# The same with deaths, on the rows of `germany.yaml`, so that the two have comparable evidence.
seed: 1
method: smc

model:
  start: 2020-02-15
  states: {S: population - I0, I: I0, C: 0}
  reactions:
    S + I -> 2 I + C: spreading * S * I / population
    I -> 0: recovery * I
  switching:
    spreading:
      values: [rate0, rate1, rate2, rate3]
      times: [t1, t2, t3]
      over: [length1, length2, length3]
  parameters:
    population: 83.4e6
    I0: LogNormal(log(10), 2)
    recovery: LogNormal(log(1 / 8), 0.2)
    rate0: LogNormal(log(0.4), 0.5)
    rate1: LogNormal(log(0.2), 0.5)
    rate2: LogNormal(log(1 / 8), 0.5)
    rate3: LogNormal(log(1 / 16), 0.5)
    t1: Normal("2020-03-09", 3)
    t2: Normal("2020-03-16", 1)
    t3: Normal("2020-03-23", 1)
    length1: LogNormal(log(3), 0.3)
    length2: LogNormal(log(3), 0.3)
    length3: LogNormal(log(3), 0.3)
    delay: LogNormal(log(8), 0.2)
    reporting: {prior: 'LogNormal(0, 0.3)', per: weekday}
    dispersion: LogNormal(log(20), 1)
    fatality: LogNormal(log(0.03), 1)
    days_to_death: LogNormal(log(20), 0.3)
    dispersion_deaths: LogNormal(log(20), 1)
  observations:
    new_cases: NegativeBinomial2(reporting * delayed(increment(C, 1), delay), dispersion)
    new_deaths: >-
      NegativeBinomial2(reporting * fatality * delayed(increment(C, 1), Gamma(4, 4 / days_to_death)),
      dispersion_deaths)

data:
  file: data/germany/filled.csv
  window: [2020-03-01, 2020-06-28]
