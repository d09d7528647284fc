"""This module reads what OHIF has drawn. Software rendering can be very slow on a busy machine."""

import base64
import io

import numpy as np
from PIL import Image

from tests.support.processes import wait_until

TIMEOUT = 300

# OHIF replaces a canvas while it starts, so one script both finds and reads it.
_READ_CANVAS = """index => {
  const canvas = document.querySelectorAll(".cornerstone-canvas")[index];
  return canvas?.width > 8 && canvas.height > 8 ? canvas.toDataURL().split(",")[1] : null;
}"""


def wait_for_pixels(page, condition, viewport=0):
    """Wait until the RGB values in the middle of a viewport meet the condition, and return them."""

    def matching_pixels():
        page.wait_for_timeout(300)  # Reading without a pause would leave OHIF no time to draw.
        if not (png := page.evaluate(_READ_CANVAS, viewport)):
            return None
        values = np.asarray(Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), int)
        rows, columns, _ = values.shape
        middle = values[rows // 4 : -rows // 4, columns // 4 : -columns // 4]
        return [middle] if condition(middle) else None

    return wait_until(matching_pixels, TIMEOUT)[0]
