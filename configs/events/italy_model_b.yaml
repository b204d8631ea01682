# The catalog's `regional_epidemic`, with all three rates free in each region.
states:
  I: first(totale_positivi)
  R: first(dimessi_guariti)
  D: first(deceduti)

reactions:
  I -> 2 I: infection * I
  I -> R: recovery * I
  I -> D: death * I

parameters:
  infection: {start: 0.05, min: 0, per: subject}
  recovery: {start: 0.02, min: 0, per: subject}
  death: {start: 0.005, min: 0, per: subject}

derived:
  R0: infection / (recovery + death)

likelihood: filtered
observations:
  totale_positivi: I
  dimessi_guariti: R
  deceduti: D
