# Two small worker jobs on a Slurm that runs on this machine, for tests.
kind: slurm

jobs: 2
cores: 1
memory: 2GB
walltime: "00:30:00"

host: 127.0.0.1          # every listener is on loopback
tls: true
wait: 2m
death_timeout: 30s

driver:
  cores: 1
  memory: 2GB
