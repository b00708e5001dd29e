"""Log lines on standard error: as text, or as one JSON object each."""

import json
import logging
from datetime import UTC, datetime

_OWN_LOGGERS = ("jobs", "cluster", "storage", "dashboard")
_LIBRARY_LOGGERS = ("distributed", "uvicorn", "tornado", "asyncio", "py.warnings")
_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}


class _JsonFormatter(logging.Formatter):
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


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        """Blank control characters, so that a file's name or cell cannot forge a line or steer a terminal."""
        return "".join(char if char.isprintable() else " " for char in super().formatMessage(record))


def start_logging(log_format: str = "text", unattended: bool = False) -> None:
    """Send the log to standard error.

    Only an unattended or JSON log has times, job events and the libraries' warnings. At a terminal the commands
    report by themselves.
    """
    # A local cluster silences the handlers of Dask's logger, so Dask must not share our handler.
    handler, library_handler = logging.StreamHandler(), logging.StreamHandler()
    unattended |= log_format == "json"
    pattern = "%(asctime)s %(levelname)s %(message)s" if unattended else "%(message)s"
    handler.setFormatter(
        _JsonFormatter() if log_format == "json" else _TextFormatter(pattern, "%Y-%m-%d %H:%M:%S")
    )
    library_handler.setFormatter(handler.formatter)
    for name in _OWN_LOGGERS:
        logging.getLogger(name).setLevel(logging.INFO)
        logging.getLogger(name).handlers = [handler]
    logging.getLogger("jobs.events").disabled = not unattended
    if unattended:
        import distributed  # noqa: F401 (it sets up its own logger, which is replaced here)

        logging.captureWarnings(True)
        for name in _LIBRARY_LOGGERS:
            logging.getLogger(name).setLevel(logging.WARNING)
            logging.getLogger(name).handlers = [library_handler]
            logging.getLogger(name).propagate = False


def is_json_logging() -> bool:
    """Tell whether the log is JSON, in which case nothing else may be printed on standard error."""
    return any(
        isinstance(handler.formatter, _JsonFormatter) for handler in logging.getLogger("jobs").handlers
    )
