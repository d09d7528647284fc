"""This script rewrites the generated tables in the conformance statement."""

from tests.support.conformance import PAGE, UNWRITTEN, refreshed

PAGE.write_text(page := refreshed(PAGE.read_text()))
if UNWRITTEN in page:
    raise SystemExit(f"There are new rows. Look for {UNWRITTEN} in {PAGE}.")
