"""What a pipeline run leaves for those who were not watching: a log, a JSON summary and Prometheus metrics."""

import contextlib
import json
import logging
import os
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from logging.handlers import RotatingFileHandler

from rsdask.errors import RsdaskError, StoreBusyError, without_credentials
from rsdask.jobs.jobfile import JobFile
from rsdask.jobs.output import MANIFEST, VERSIONS, Output, latest
from rsdask.jobs.stopping import DeadlinePassed, before_forced_exit
from rsdask.store.access import disk_errors
from rsdask.store.documents import Record
from rsdask.store.folder import Folder
from rsdask.store.lineage import CHANGES
from rsdask.tree.exports.drafts import replace_file

log = logging.getLogger(__name__)

Explain = Callable[[BaseException], str]

STATUSES = ("published", "unchanged", "failed", "stopped", "deadline")
_FROM_MANIFEST = ("mode", "reason", "n_rows", "n_added", "n_clusters", "growth", "drift", "recall", "changes")
_LOG_BYTES, _OLD_LOGS, _MOST_WARNINGS = 5 * 2**20, 2, 100


class _LogFile(RotatingFileHandler):
    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="seconds")
        # Escaped, so that a name from a file can neither forge a line nor steer a terminal.
        text = "".join(
            one if one.isprintable() else repr(one)[1:-1] for one in without_credentials(record.getMessage())
        )
        return f"{moment} {record.levelname} {text}"

    def handleError(self, record: logging.LogRecord) -> None:
        """A log that cannot be written must not cost the run, nor print a traceback."""

    def close(self) -> None:
        with contextlib.suppress(OSError):
            super().close()


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING and len(self.messages) < _MOST_WARNINGS:
            self.messages.append(without_credentials(record.getMessage()))


@contextlib.contextmanager
def _listening(handler: logging.Handler) -> Iterator[None]:
    logger = logging.getLogger("rsdask")
    level = logger.level
    logger.setLevel(min(logging.INFO, logger.getEffectiveLevel()))
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        handler.close()


def _open_log(file: Folder | None) -> logging.Handler:
    if file is None:
        return logging.NullHandler()
    # A device such as /dev/stdout is written to, but never renamed.
    plain = not os.path.lexists(file.location) or (os.path.isfile(file.location) and not os.path.islink(file.location))
    with disk_errors("write", file.location):
        os.makedirs(os.path.dirname(file.location), exist_ok=True)
        return _LogFile(file.location, maxBytes=_LOG_BYTES * plain, backupCount=_OLD_LOGS, encoding="utf-8")


def prometheus_text(summary: Record) -> str:
    """The textfile format. The label is `pipeline`, since Prometheus sets `job` itself."""
    name = summary["pipeline"].replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    changes = summary["changes"] or {}

    def moment(key: str) -> float | None:
        return summary[key] and datetime.fromisoformat(summary[key]).timestamp()

    gauges: dict[str, tuple[str, dict[str, float | None]]] = {
        "status": ("1 for how the last run ended.", {f',status="{one}"': one == summary["status"] for one in STATUSES}),
        "exit_status": ("The exit status of the last run.", {"": summary["exit_status"]}),
        "duration_seconds": ("How long the last run took.", {"": summary["seconds"]}),
        "last_run_timestamp_seconds": ("When the last run ended.", {"": moment("finished")}),
        "last_success_timestamp_seconds": ("When a run last succeeded; 0 if never.", {"": moment("last_success") or 0}),
        "warnings": ("Warnings of the last run.", {"": len(summary["warnings"])}),
        "version": ("The number of the published version.", {"": summary["version"] and int(summary["version"])}),
        "rows": ("Rows in the published version.", {"": summary["n_rows"]}),
        "clusters": ("Clusters in the published version.", {"": summary["n_clusters"]}),
        "growth_ratio": ("Rows added since the last rebuild, as a share of the tree.", {"": summary["growth"]}),
        "drift_ratio": ("The share of rows that a rebuild would move.", {"": summary["drift"]}),
        "recall_ratio": ("Sampled recall at level 1.", {"": summary["recall"]}),
        "cluster_changes": (
            "Clusters that the published version changed.",
            {f',change="{one}"': len(changes[one]) for one in CHANGES if one in changes},
        ),
    }
    lines = []
    for suffix, (text, samples) in gauges.items():
        metric = f"rsdask_pipeline_{suffix}"
        values = [f'{metric}{{pipeline="{name}"{more}}} {float(x)}' for more, x in samples.items() if x is not None]
        lines += [f"# HELP {metric} {text}", f"# TYPE {metric} gauge", *values] if values else []
    return "\n".join(lines) + "\n"


def _failure(error: BaseException, explain: Explain) -> Record:
    stopped = "deadline" if isinstance(error, DeadlinePassed) else "stopped"
    return {
        "status": stopped if isinstance(error, KeyboardInterrupt) else "failed",
        "exit_status": error.exit_status if isinstance(error, RsdaskError) else 1,
        "error": without_credentials(explain(error)),
    }


def _published_entries(output: Output) -> Record:
    version = latest(output.root)
    manifest = (version and version.document(MANIFEST)) or {}
    return {"version": version.name if version and manifest else None} | {
        key: manifest.get(key) for key in _FROM_MANIFEST
    }


@contextlib.contextmanager
def reporting(job: JobFile, output: Output, explain: Explain) -> Iterator[Record]:
    """Log a run and report its end, whatever that is. Yields the summary, to which the run adds its status."""
    started, warnings, log_file = time.monotonic(), _Warnings(), _open_log(job.log)
    summary: Record = {
        "pipeline": job.name,
        "status": None,
        "exit_status": 0,
        "error": None,
        "started": now(),
        "deleted": [],
    }

    def report() -> None:
        succeeded = summary["exit_status"] == 0
        summary.update(finished=now(), seconds=round(time.monotonic() - started, 3), warnings=warnings.messages)
        summary["last_success"] = summary["finished"] if succeeded else output.state.get("last_success")
        # If the output cannot be reached, a report elsewhere can still say so.
        summary.update({"version": None} | dict.fromkeys(_FROM_MANIFEST))
        with contextlib.suppress(*() if succeeded else (Exception,)):
            summary.update(_published_entries(output))
            output.remember(last_success=summary["last_success"])
        for file, text in ((job.prometheus, prometheus_text(summary)), (job.summary, json.dumps(summary, indent=1))):
            with contextlib.suppress(*() if succeeded else (Exception,)):
                # The summary's warnings may quote cells; the metrics hold only counts.
                replace_file(file, [text.encode()], ((output.root / VERSIONS).location,) if file == job.summary else ())
                file.parent.remove_drafts(file.name)

    def report_failure(error: BaseException) -> None:
        summary.update(_failure(error, explain))
        # Past the logger, since the command shows the error itself.
        log_file.handle(
            logging.makeLogRecord({"msg": summary["error"], "levelno": logging.ERROR, "levelname": "ERROR"})
        )
        # After losing the lease, the reports belong to the run that holds it.
        if not isinstance(error, StoreBusyError):
            report()

    with _listening(log_file), _listening(warnings), before_forced_exit(report_failure):
        try:
            yield summary
        except (Exception, KeyboardInterrupt) as error:
            report_failure(error)
            raise
        report()


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
