# Stem cells (A) become progenitors (B), and those mature (C, D). All are counted exactly.
# Each `start` is the rate in the simulation study of Framba, Vinciotti and Wit.
states: {A: 50, B: 100, C: 100, D: 200}

reactions:
  0 -> A: theta1
  A -> 0: theta2 * A
  D -> 0: theta3 * D
  A -> 2 B: theta4 * A
  B -> 2 C: theta5 * B
  B -> 2 D: theta6 * B

parameters:
  theta1: {start: exp(5.30), min: 0}
  theta2: {start: exp(1.10), min: 0}
  theta3: {start: exp(-0.11), min: 0}
  theta4: {start: exp(-0.22), min: 0}
  theta5: {start: exp(-0.22), min: 0}
  theta6: {start: exp(-1.61), min: 0}

likelihood: filtered
observations: {A: A, B: B, C: C, D: D}
