"""Update the table of public routes in the Markdown file that the only argument names."""

import sys
from pathlib import Path

from dimsehub_console.api.route_table import with_current_table

if __name__ == "__main__":
    page = Path(sys.argv[1])
    page.write_text(with_current_table(page.read_text("utf-8")), "utf-8")
