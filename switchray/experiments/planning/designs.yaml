# The `data.simulate` that `init` and `simulate` offer for catalog models. Other models get a guess.
lotka_volterra:
  times: {start: 0, stop: 50, step: 0.1}
seird:
  times: {start: "2020-03-01", stop: "2020-05-31", step: 1}
reported_epidemic:
  times: {start: "2020-03-02", stop: "2020-04-21", step: 1}
dosing_study:
  times: [0.5, 1, 2, 4, 8, 12, 24, 36, 48, 60, 72, 73, 74, 76, 80, 84, 96]
  subjects: 4
  doses: [{time: 0, amt: 100, ii: 12, addl: 6}]
predator_prey:
  times: {start: 0, stop: 4.9, step: 0.1}
  subjects: 5
predator_prey_regimes:
  times: {start: 0, stop: 14.9, step: 0.1}
  subjects: 10
  covariates: {cond: Bernoulli(0.5)}
regional_epidemic:
  times: {start: 0, stop: 40, step: 1}
  subjects: [north, centre, south]
  first: {totale_positivi: 500, dimessi_guariti: 0, deceduti: 0}
  process: gillespie
cell_differentiation:
  every: 10
  intervals: 50
  process: gillespie  # with other `times` too, since the event methods need whole counts
