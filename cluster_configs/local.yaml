# Worker processes on this machine, listening on loopback only.
#   rsdask run INPUT STORE --cluster local.yaml
kind: local
workers: 2          # one core each; fewer start if --memory has no room for them
# environment:
#   NUMBA_CACHE_DIR: /var/cache/rsdask/numba
