"""Its released name. It is shared with the media service now."""

from dimsehub.util.text_images import Lettering, inked

__all__ = ["Lettering", "inked"]
