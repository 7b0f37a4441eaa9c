# Labels the rows of new files against the current tree, and rebuilds only when they are many or unlike it.
# Each CSV file has a column "id" and numeric columns. Paths are relative to this file.
input: incoming
output: results/incremental

id_column: id
missing: drop           # such rows get cluster -1
scale: standard

incremental:
  max_growth: 0.25      # rows labelled since the rebuild, over the rows of the tree
  max_drift: 0.25       # the share of them that lie far from every row of the tree

exports: [labels.csv, clusters.csv]
keep: 24
deadline: 50m
