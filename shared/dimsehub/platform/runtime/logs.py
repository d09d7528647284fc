"""Structured logs on standard error, with no patient data in them."""

import logging
import sys
import traceback
from pathlib import Path

import structlog
from structlog.typing import EventDict, Processor

from dimsehub.errors import describe
from dimsehub.settings import LogSettings


def configure_logging(settings: LogSettings) -> None:
    level = logging.getLevelNamesMapping()[settings.level.upper()]
    as_text = sys.stderr.isatty() if settings.format == "auto" else settings.format == "text"
    processors: list[Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper("%H:%M:%S" if as_text else "iso", utc=not as_text),
        _without_exception_text,
        structlog.dev.ConsoleRenderer(colors=sys.stderr.isatty(), sort_keys=False, pad_event_to=0)
        if as_text
        else structlog.processors.JSONRenderer(),
    ]
    structlog.configure(
        processors,
        structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
    )
    logging.basicConfig(handlers=[_LibraryLogs()], level=logging.WARNING, force=True)
    # The first two quote values; the third repeats, many times a second, an outage that we report.
    for library in ("pydicom", "pynetdicom", "aiokafka"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)


class _LibraryLogs(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage().partition("\n")[0]
        structlog.get_logger().log(
            min(record.levelno // 10 * 10, logging.CRITICAL),
            message,
            library=record.name,
            exc_info=record.exc_info,
        )


def _without_exception_text(_: object, __: str, entry: EventDict) -> EventDict:
    """An exception's kind and place. Its text may quote a name, so it is left out."""
    info = entry.pop("exc_info", None)
    error = sys.exception() if info is True else info[1] if isinstance(info, tuple) else info
    if isinstance(error, BaseException):
        frames = traceback.extract_tb(error.__traceback__)
        entry["error"] = describe(error)
        entry["stack"] = [f"{Path(f.filename).name}:{f.lineno} {f.name}" for f in frames]
    return entry
