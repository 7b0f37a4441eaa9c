"""The command line. Commands import the library only when they run, so that `--help` is quick."""

import gc
from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, by default the process's own, and return its exit status."""
    from rsdask.cli.app import app

    try:
        app(args=arguments, prog_name="rsdask")
    except SystemExit as ending:
        return int(ending.code or 0)
    finally:
        if arguments is None:
            # Spares the interpreter a last walk over numba's objects, which takes as long as a small job.
            gc.freeze()
    return 0
