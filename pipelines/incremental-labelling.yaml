# Updates the tree as files come, change and go. Clusters keep their numbers and names.
# Each CSV file has a column "id" and numeric columns. Paths are relative to this file.
input: incoming
output: results/incremental

id_column: id
missing: drop           # such rows get cluster -1
scale: standard

incremental:
  max_drift: 0.25       # rebuild once that would move this share of the rows
  max_growth: 1         # or once the rows have doubled, which also scales the columns anew

exports: [labels.csv, clusters.csv]
keep: 24
deadline: 50m
