"""Its released name. It is shared with the media service now."""

from dimsehub.lettering import Lettering, inked

__all__ = ["Lettering", "inked"]
