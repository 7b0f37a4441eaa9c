# Clusters a growing folder of embeddings anew whenever it has changed.
# Each Parquet file has a column "id" and a list column of embeddings. Paths are relative to this file.
input: embeddings/*.parquet
output: results/embeddings

id_column: id
metric: cosine
clusters: 20            # leave out for the suggested cut

exports: [labels.parquet, clusters.csv, report.html]
keep: 7
deadline: 6h
# memory: 8GB
# cluster: ../cluster_configs/slurm.yaml
# prometheus: /var/lib/prometheus/node-exporter/rsdask-embeddings.prom
