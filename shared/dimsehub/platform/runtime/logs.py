"""Structured logging to standard error. Logs never contain patient data."""

import logging
import sys
import traceback
from pathlib import Path

import structlog
from structlog.typing import EventDict, Processor

from dimsehub.errors import describe
from dimsehub.settings import LogSettings


def configure_logging(settings: LogSettings) -> None:
    """Set up structlog, and route the logs of libraries through it."""
    level = logging.getLevelNamesMapping()[settings.level.upper()]
    as_text = sys.stderr.isatty() if settings.format == "auto" else settings.format == "text"
    renderer: Processor = structlog.processors.JSONRenderer()
    if as_text:
        renderer = structlog.dev.ConsoleRenderer(
            colors=sys.stderr.isatty(), sort_keys=False, pad_event_to=0
        )
    processors: list[Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper("%H:%M:%S" if as_text else "iso", utc=not as_text),
        _without_exception_text,
        renderer,
    ]
    structlog.configure(
        processors,
        structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
    )
    logging.basicConfig(handlers=[_LibraryLogHandler()], level=logging.WARNING, force=True)
    # pydicom and pynetdicom quote attribute values. aiokafka logs an outage many times a second,
    # and the hub reports that outage itself.
    for library in ("pydicom", "pynetdicom", "aiokafka"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)


class _LibraryLogHandler(logging.Handler):
    """Passes the first line of each library's log record on to structlog."""

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage().partition("\n")[0]
        structlog.get_logger().log(
            min(record.levelno // 10 * 10, logging.CRITICAL),
            message,
            library=record.name,
            exc_info=record.exc_info,
        )


def _without_exception_text(_: object, __: str, entry: EventDict) -> EventDict:
    """Replace an exception with its type and stack. Its text may quote a patient's name."""
    error = entry.pop("exc_info", None)
    if error is True:
        error = sys.exception()
    elif isinstance(error, tuple):
        error = error[1]
    if isinstance(error, BaseException):
        frames = traceback.extract_tb(error.__traceback__)
        entry["error"] = describe(error)
        entry["stack"] = [
            f"{Path(frame.filename).name}:{frame.lineno} {frame.name}" for frame in frames
        ]
    return entry
