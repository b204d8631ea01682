# COVID-19 in Italy's regions, in three phases. Model A shares recovery and death between regions,
# and model B does not. `python -m jobs.events.italy FILE` runs this and plots R0.
model: regional_epidemic

data:
  file: dpc-covid19-ita-regioni.csv  # github.com/pcm-dpc/COVID-19, folder dati-regioni
  time: data
  time_resolution: day
  subject: denominazione_regione

grid:
  data.window:
    - [2020-03-09, 2020-05-04]
    - [2020-05-04, 2020-10-07]
    - [2020-10-08, 2021-01-14]
  model: [regional_epidemic, italy_model_b.yaml]
  method:  # the reports correct themselves with negative counts
    - {name: lla, corrections: clip}
    - {name: em, corrections: clip}
    - {name: em-poisson, corrections: clip}
