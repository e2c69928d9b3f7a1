"""The first process of a submitted job: runs the driver, stops it in time and requeues the job.

It is apart from the driver so that it still acts while that is deep in compiled code.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

from distglasso._cluster.queues import plain_environment

# SGE reschedules a job that exits with this. The LSF and HTCondor scripts ask for the same.
REQUEUE_STATUS = 99


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", required=True)
    parser.add_argument("--folder", type=Path, required=True, help="holds the job's script")
    parser.add_argument("--stop-after", type=float, required=True, help="seconds")
    parser.add_argument("--grace", type=float, required=True, help="seconds to stop in")
    parser.add_argument("--max-requeues", type=int, required=True)
    parser.add_argument("--output", type=Path, help="the result, unless it may be overwritten")
    parser.add_argument("--remove", type=Path, help="a checkpoint to remove after success")
    parser.add_argument("command", nargs="+")
    options = parser.parse_args()

    tally = options.folder / "requeues"
    requeues = len(tally.read_text().splitlines()) if tally.exists() else 0
    restarted = requeues or int(os.environ.get("SLURM_RESTART_COUNT", 0))
    if restarted and options.output and options.output.exists():
        _say(f"{options.output} exists, so the requeued job leaves it as it is and ends.")
        return 0

    status, stop = _run(options.command, options.stop_after, options.grace)
    if status == 0 and options.remove:
        shutil.rmtree(options.remove, ignore_errors=True)
    # Status 2 is a mistake of the user's, which another run would only repeat.
    if status in (0, 2) or stop is None:
        return status
    if stop == signal.SIGTERM and not _still_running(options.kind):
        _say("The scheduler ended the job. Submit the same command to go on.")
        return status
    if requeues >= options.max_requeues:
        _say(
            f"Stopped unfinished after {requeues} requeues, the most allowed. "
            "Submit the same command again, with a longer driver.walltime if need be."
        )
        return status
    with tally.open("a") as stream:
        print(time.ctime(), file=stream)
    _say(f"Requeueing the job ({requeues + 1} of at most {options.max_requeues}).")
    return _requeue(options.kind, options.folder)


def _say(message: str) -> None:
    print(f"distglasso: {message}", file=sys.stderr, flush=True)


def _run(command: list[str], stop_after: float, grace: float) -> tuple[int, int | None]:
    """Return the driver's exit status, and the first signal that asked it to stop."""
    received: list[int] = []
    for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM):
        signal.signal(number, lambda number, frame: received.append(number))
    signal.setitimer(signal.ITIMER_REAL, max(stop_after, 0.1))
    driver = subprocess.Popen(command)
    while driver.poll() is None and not received:
        time.sleep(0.1)
    driver.terminate()
    try:
        status = driver.wait(grace)
    except subprocess.TimeoutExpired:
        driver.kill()  # the last round's checkpoint is whole
        status = driver.wait()
    if status == -signal.SIGKILL:
        time.sleep(min(grace, 5))  # the job's end would also end the janitor's clearing up
    if status in (-signal.SIGTERM, 128 + signal.SIGTERM):
        received.append(signal.SIGTERM)
    return (128 - status if status < 0 else status), (received[0] if received else None)


def _still_running(kind: str) -> bool:
    """Whether a SIGTERM was only a request to stop. A cancelled job must stay cancelled."""
    if kind != "slurm":
        return False
    command = ["squeue", "--noheader", "--jobs", os.environ["SLURM_JOB_ID"], "--format", "%T"]
    done = subprocess.run(command, capture_output=True, text=True, env=plain_environment())
    return done.stdout.strip() == "RUNNING"


def _requeue(kind: str, folder: Path) -> int:
    if kind == "slurm":
        return subprocess.run(["scontrol", "requeue", os.environ["SLURM_JOB_ID"]]).returncode
    if kind == "pbs":  # only operators may rerun a job, so submit a new one
        origin = os.environ.get("PBS_O_WORKDIR")
        return subprocess.run(["qsub", folder / "driver.sh"], cwd=origin).returncode
    return REQUEUE_STATUS


if __name__ == "__main__":
    sys.exit(main())
