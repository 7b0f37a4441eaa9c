# Between them, these use every key of the release's job files and cluster files. `record.py` checks that they do.
jobs:
  - input: [a.csv, b.csv]
    output: results
    level: 2
    exports: [labels.csv, labels.parquet, labels.npy, clusters.csv, clusters.parquet, levels.csv, levels.parquet,
              tree.nwk, tree.json, report.html]
    exact_ids: true
    keep: 2
    incremental: {max_growth: 0.5, max_drift: 0.1}
    deadline: 1h30m
    log: run.log
    summary: last.json
    prometheus: run.prom
    linkage: graph
    metric: cosine
    alpha: 2
    seed: 1
    scale: standard
    search: cells
    effort: high
    block_rows: 1000
    id_column: name
    exclude: [label, 3]
    missing: drop
    format: csv
    delimiter: tab
    decimal: comma
    encoding: cp1252
    header: yes
    skip_rows: 1
    workers: 2
    memory: 2GB
    copy_input: false
  - {input: a.xlsx, output: results, clusters: 3, array: Sheet1, columns: 1-3, incremental: true, exports: labels.csv}
  - {input: edges.txt, output: results, network: true, commute_order: reversed, scheduler: "tcp://127.0.0.1:8786"}
  - {input: a.csv, output: results, id-column: 1, skip-rows: 2, incremental: {max-growth: 1}, cluster: cluster.yaml}

# "file" stands for any file that exists.
clusters:
  - {kind: local}
  - {kind: local, workers: 2, environment: {OMP_NUM_THREADS: 1}, timeout: 90s}
  - {kind: scheduler, scheduler_file: scheduler.json}
  - {kind: scheduler, address: "tls://127.0.0.1:8786", tls: {ca_file: file, cert: file, key: file}, min_workers: 2,
     timeout: 10min}
  - {kind: ssh, hosts: [localhost]}
  - {kind: ssh, hosts: [localhost, me@127.0.0.1], workers_per_host: 2, memory_per_worker: 4GB, port: 2222,
     identity_file: file, ssh_config: file, forward_environment: [PATH], min_workers: 3, timeout: 60,
     python: /usr/bin/python3, environment: {A: b}, host: 127.0.0.1, interface: lo, tls: false}
  - {kind: slurm, jobs: 2, memory_per_worker: 4GB}
  - {kind: slurm, jobs: 2, workers_per_job: 4, memory_per_worker: 512MiB, queue: short, account: lab,
     walltime: "04:00:00", directives: [--exclusive], modules: [python/3.11], local_directory: $TMPDIR,
     log_directory: logs, min_workers: 2, timeout: 2h, python: /usr/bin/python3, environment: {A: b},
     host: 127.0.0.1, interface: lo, tls: true}
  - {kind: pbs, jobs: 1, memory_per_worker: 4GB, queue: q, account: a, walltime: "01:00:00", resource_spec: ncpus=1}
  - {kind: moab, jobs: 1, memory_per_worker: 4GB, queue: q, account: a, walltime: "01:00:00", resource_spec: ncpus=1}
  - {kind: sge, jobs: 1, memory_per_worker: 4GB, queue: q, account: a, walltime: "01:00:00", resource_spec: mem=4G}
  - {kind: oar, jobs: 1, memory_per_worker: 4GB, queue: q, account: a, walltime: "01:00:00", resource_spec: /core=1}
  - {kind: lsf, jobs: 1, memory_per_worker: 4GB, queue: q, account: a, walltime: "01:00"}
  - {kind: htcondor, jobs: 1, memory_per_worker: 4GB, disk: 1GB}
  - {kind: kubernetes, image: rsdask, workers: 2, memory_per_worker: 4GB}
  - {kind: kubernetes, image: "rsdask:1", workers: 2, memory_per_worker: 4GB, namespace: data, service_account: runner,
     environment: {A: b}, secrets: [keys], volumes: {shared: /data}, min_workers: 2, timeout: 1d}
