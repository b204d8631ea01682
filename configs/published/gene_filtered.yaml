# The same datasets, with the counts treated as one random path.
model: gene_expression_filtered
method: smc
seed: 1

data:
  file: data/gene/observations.csv
  truth: data/gene/reference.csv
