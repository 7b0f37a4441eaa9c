# A Dask cluster that writes its address to a file:
#   dask scheduler --scheduler-file scheduler.json
#   dask worker --scheduler-file scheduler.json --nthreads 1 --nworkers 8 --memory-limit 4GB
kind: scheduler
scheduler_file: scheduler.json    # relative to this file; may appear after rsdask has started
min_workers: 1
timeout: 5m
# tls:
#   ca_file: certificates/ca.pem
#   cert: certificates/client.pem
#   key: certificates/client.key
