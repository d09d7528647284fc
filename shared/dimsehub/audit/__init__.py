"""Who did what to whose data. Any code may `record`; the console keeps it and sends it on."""

from dimsehub.audit.entries import Entry, Party, Study, Subject
from dimsehub.audit.pending import acting, record

__all__ = ["Entry", "Party", "Study", "Subject", "acting", "record"]
