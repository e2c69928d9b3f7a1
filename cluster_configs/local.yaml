# Worker processes on this machine, listening on loopback only.
kind: local

workers: null            # processes; null is as many as fill the cores
threads: 1               # tasks that each process runs at once
memory: null             # for each process, such as 8GB; null shares the machine's evenly
local_directory: null    # scratch for data that spills; null is the system's temporary folder

tls: false               # true keeps the machine's other users out
dashboard_address: null  # a port such as 8787 serves Dask's dashboard on loopback
dask: {}                 # Dask settings, such as distglasso.block-size: 64MiB
