# Workers on machines that `ssh HOST` reaches without a question. The scheduler runs in the rsdask process.
# The store must be on a disk that all hosts share, or on S3.
kind: ssh
hosts:
  - node1.example.org
  - analyst@node2.example.org
workers_per_host: 8                 # one core each
memory_per_worker: 4GB
python: /opt/rsdask/bin/python      # with the same versions as here; by default this interpreter's path
timeout: 5m
# min_workers: 8                    # start without the rest; by default all are awaited
# identity_file: ~/.ssh/cluster
# interface: eth0                   # the network for Dask's traffic, on every machine
# forward_environment: [AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY]
