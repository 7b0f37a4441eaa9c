# Clusters one large Zarr array on Dask workers, which search its blocks with pynndescent. Every level is kept.
# The workers must see the input and the output under the same paths. Paths are relative to this file.
input: vectors.zarr
output: results/zarr

cluster: ../cluster_configs/local.yaml    # or scheduler.yaml, ssh.yaml, slurm.yaml, kubernetes.yaml
copy_input: false       # read in place; `assign` and clusters.csv then need this array, unchanged
search: pynndescent

exports: [labels.parquet, levels.parquet]
keep: 2
deadline: 24h
