"""The command `doctor`, which prints what `_cluster/doctor.py` finds."""

from distglasso._cli.reading import StorageOption, storage_options
from distglasso._cli.running import Overrides, supervised
from distglasso._errors import ClusterError
from distglasso._progress import printable


def doctor(
    data: str | None = None,
    /,
    *,
    cluster: str,
    overrides: Overrides = (),
    storage_option: StorageOption = None,
) -> None:
    """Try a cluster configuration with one tiny job, and say what to change.

    It checks the route between the node and this machine, the data, the versions and scratch.

    For example: distglasso doctor --cluster site.yaml data.zarr

    Parameters
    ----------
    data
        A path, glob or URL that the nodes must be able to read.
    cluster
        A YAML file, or a name that `distglasso config` lists.
    overrides
        KEY=VALUE: change one cluster setting, such as interface=ib0. May be repeated.
    """
    from distglasso._cluster.config import assignments, load
    from distglasso._cluster.doctor import examine

    config = load(cluster, assignments(overrides))
    with supervised():
        findings = examine(config, data, storage_options(storage_option))
    for verdict, subject, text in findings:
        lines = map(printable, text.splitlines())
        print(f"{verdict:<7}{subject:<9}", f"\n{'':17}".join(lines), flush=True)
    if failed := [subject for verdict, subject, _ in findings if verdict == "FAILED"]:
        raise ClusterError(f"These checks failed: {', '.join(failed)}. Each says what to change.")
