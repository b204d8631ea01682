# A tank with 25 unknowns: its inflow and the solute's concentration in it change five times each.
states: {level: 10, solute: 10}

equations:
  level: inflow - drain * level
  solute: inflow * feed - (drain + decay) * solute

switching:
  inflow: [q0, s1, q1, s2, q2, s3, q3, s4, q4, s5, q5]
  feed: [c0, t1, c1, t2, c2, t3, c3, t4, c4, t5, c5]

parameters:
  q0: LogNormal(log(4), 0.7)
  q1: LogNormal(log(4), 0.7)
  q2: LogNormal(log(4), 0.7)
  q3: LogNormal(log(4), 0.7)
  q4: LogNormal(log(4), 0.7)
  q5: LogNormal(log(4), 0.7)
  c0: LogNormal(log(2), 0.7)
  c1: LogNormal(log(2), 0.7)
  c2: LogNormal(log(2), 0.7)
  c3: LogNormal(log(2), 0.7)
  c4: LogNormal(log(2), 0.7)
  c5: LogNormal(log(2), 0.7)
  s1: Uniform(0, 120)
  s2: Uniform(0, 120)
  s3: Uniform(0, 120)
  s4: Uniform(0, 120)
  s5: Uniform(0, 120)
  t1: Uniform(0, 120)
  t2: Uniform(0, 120)
  t3: Uniform(0, 120)
  t4: Uniform(0, 120)
  t5: Uniform(0, 120)
  drain: LogNormal(log(0.3), 0.5)
  decay: LogNormal(log(0.1), 0.5)
  noise: HalfNormal(2)

observations:
  level: Normal(level, noise)
  solute: Normal(solute, noise)
