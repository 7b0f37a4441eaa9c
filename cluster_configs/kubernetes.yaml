# Pods made by the Dask operator, in the cluster of your current kubectl context.
# The resource is checked against the operator's schema; it has not been run on a live cluster.
kind: kubernetes
image: registry.example.org/rsdask:latest   # with the same versions as here
namespace: analytics
workers: 8                  # one core each
memory_per_worker: 4GiB
secrets: [s3-credentials]   # their keys become the workers' environment
volumes:                    # PersistentVolumeClaim: where the workers mount it
  rsdask-cache: /cache
environment:
  NUMBA_CACHE_DIR: /cache/numba
timeout: 10m
# service_account: rsdask
# tls: false                # only if you may not make Secrets: any pod could then run code on the workers
