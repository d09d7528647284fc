"""Who did what to whose data. Any code may `record`; the console keeps it and sends it on."""

from dimsehub.contracts.audit_entries import Entry, Party, Study, Subject
from dimsehub.platform.audit.entry_buffer import acting, record

__all__ = ["Entry", "Party", "Study", "Subject", "acting", "record"]
