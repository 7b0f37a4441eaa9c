# A Dask cluster that is already running, reached by its address over TLS. It is left running.
# Paths are relative to this file.
kind: scheduler
address: tls://scheduler.example.org:8786   # tcp://, without `tls`, only on a private network
tls:
  ca_file: certificates/ca.pem
  cert: certificates/client.pem
  key: certificates/client.key
min_workers: 2      # wait for this many before work starts
timeout: 2m         # for the scheduler, for those workers, and whenever no worker is left
