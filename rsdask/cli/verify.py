"""`rsdask verify`."""

import json
from typing import Annotated

import typer

from rsdask.cli.flags import Json
from rsdask.cli.messages import printable
from rsdask.errors import StoreDamagedError


def verify(
    store: Annotated[
        str, typer.Argument(metavar="STORE", help="A store, or a pipeline's output or one version of it.")
    ],
    as_json: Json = False,
) -> None:
    """Check STORE's checksums and the invariants of its tree.

    Names each damaged file and exits with 1. Changes nothing; the job's `rsdask run` command repairs.

    Examples:
      rsdask verify tree.zarr
      rsdask verify results/latest --json
    """
    from rsdask.jobs.verification import find_faults
    from rsdask.store.folder import Folder

    folder = Folder.at(store)
    found = find_faults(folder)
    faults = [fault.cause for fault in found]
    if as_json:
        print(json.dumps({"ok": not faults, "faults": faults}, indent=2))
    else:
        print(printable("\n".join(faults) or f"{folder} is sound."), flush=True)
    if faults:
        # The first fault is repeated, for those who see only standard error.
        count = f"{len(faults):,} faults, the first: " if len(faults) > 1 else ""
        raise StoreDamagedError(count + found[0].cause, found[0].cure)
