# A concentration whose clearance changes once. A third of the rows lie below the assay's limit.
model:
  states: {C: C0}
  equations: {C: -k * C}
  switching: {k: [k1, tau, k2]}
  parameters:
    C0: LogNormal(log(100), 0.2)
    k1: LogNormal(log(0.1), 0.3)
    k2: LogNormal(log(0.25), 0.3)
    tau: Uniform(5, 15)
    s: LogNormal(log(0.25), 0.3)
  observations:
    concentration: LogNormal(log(C), s)

data:
  simulate: {datasets: 200, times: "0:24:1", censor: {concentration: "<7"}}

method: {name: smc, predictions: none}
