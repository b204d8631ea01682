# Germany as epidemiologists model it, on the days that Dehning et al. (2020) used.
model: reported_epidemic
method: smc
seed: 1

data:
  file: data/germany/daily.csv
  window: [2020-03-02, 2020-04-21]
