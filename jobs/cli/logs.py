"""Log lines on standard error: as text, or as one JSON object each."""

import json
import logging
from datetime import UTC, datetime

_OURS = ("jobs", "cluster", "storage", "dashboard")
_OTHERS = ("distributed", "uvicorn", "tornado", "asyncio", "py.warnings")
_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **{name: value for name, value in vars(record).items() if name not in _STANDARD_FIELDS},
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


class _Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        """A file's name or cell cannot forge a line, or steer a terminal."""
        return "".join(char if char.isprintable() else " " for char in super().formatMessage(record))


def start_logging(log_format: str = "text", unattended: bool = False) -> None:
    """At a terminal the commands report by themselves, so events and times are left out."""
    # A local cluster silences the handlers of Dask's logger, so that one must not be ours too.
    handler, of_others = logging.StreamHandler(), logging.StreamHandler()
    unattended |= log_format == "json"
    pattern = "%(asctime)s %(levelname)s %(message)s" if unattended else "%(message)s"
    handler.setFormatter(_Json() if log_format == "json" else _Text(pattern, "%Y-%m-%d %H:%M:%S"))
    of_others.setFormatter(handler.formatter)
    for name in _OURS:
        logging.getLogger(name).setLevel(logging.INFO)
        logging.getLogger(name).handlers = [handler]
    logging.getLogger("jobs.events").disabled = not unattended
    if unattended:
        import distributed  # noqa: F401 (it sets up its own logger, which is replaced here)

        logging.captureWarnings(True)
        for name in _OTHERS:
            logging.getLogger(name).setLevel(logging.WARNING)
            logging.getLogger(name).handlers = [of_others]
            logging.getLogger(name).propagate = False


def is_json() -> bool:
    return any(isinstance(handler.formatter, _Json) for handler in logging.getLogger("jobs").handlers)
