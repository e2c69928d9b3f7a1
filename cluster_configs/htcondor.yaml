# Worker jobs on HTCondor, with a shared file system.
# Use an edited copy with --cluster FILE, or change a value with --set KEY=VALUE.
kind: htcondor

jobs: 4                  # worker jobs kept running
cores: 8                 # for each job; a core runs one task at a time
processes: 2             # worker processes that share a job's cores and memory
memory: 32GB             # for each job
walltime: "02:00:00"     # jobs are replaced before it runs out, so it need not cover the run

disk: 20GB               # scratch space for each job
# More lines for the submit file. HTCondor has no common word for a time limit: walltime only
# says when jobs are renewed, so add your site's here, such as +MaxRuntime: 7200.
job_extra_directives:
  should_transfer_files: "NO"
job_script_prologue: []  # shell lines that run first, such as ["module load python"]

# Workers on other nodes must reach the driver, so both listen on the cluster's network.
# TLS with keys made for the run keeps everyone else out.
host: hostname           # the address of the driver's host name
interface: null          # or a network that all nodes share, such as ib0
tls: true
dashboard_address: null  # a port such as 8787 serves Dask's dashboard on loopback

log_directory: distglasso-logs  # on a shared file system; also holds the keys during a run
local_directory: null    # node-local scratch, such as /scratch/$USER; null is $TMPDIR or /tmp
wait: 1h                 # give up after this long without any worker

# The job that `distglasso submit` runs the driver in. Other values are the workers'.
driver:
  cores: 4
  memory: 16GB
  walltime: "04:00:00"   # it stops shortly before, requeues itself and resumes
