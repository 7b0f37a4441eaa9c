# Workers in SLURM jobs. Run rsdask where sbatch works and the nodes can reach it: the scheduler runs in its process.
# For another batch system, set kind to pbs, sge, lsf, oar, moab or htcondor.
kind: slurm
jobs: 4                     # a job that ends is replaced
workers_per_job: 8          # one core each
memory_per_worker: 4GB
queue: compute
walltime: "04:00:00"
timeout: 1h                 # for the first job to leave the queue, and whenever no worker is left
# account: my-project
# directives: ["--constraint=avx2"]
# modules: [python/3.11]
# python: /shared/rsdask/bin/python
# interface: ib0
# local_directory: $TMPDIR
# log_directory: /shared/rsdask/logs    # the nodes must see it; by default ~/.cache/rsdask/jobs
# environment:
#   NUMBA_CACHE_DIR: /shared/rsdask/numba
