# Gillespie paths. Their counts are correlated, so the Poisson model is expected to fail.
method: smc

data:
  simulate: {model: gene_expression, datasets: 300, times: "0:50:0.5", process: gillespie}

grid:
  model: [gene_expression, gene_expression_filtered]
