# Finds the communities of a network whenever its edge list has changed, and tracks them from run to run.
# Each line names two nodes and, optionally, a weight. Paths are relative to this file.
input: network/edges.tsv
output: results/communities

network: true

exports: [labels.csv, clusters.csv, levels.parquet]
keep: 4
deadline: 2h
