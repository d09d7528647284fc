"""This module has the hub settings and helpers for the media tests. Discs are burnt into files."""

import pytest

from tests.support import peers
from tests.support.hubs import TOKEN
from tests.support.media import SECRET
from tests.support.processes import wait_until
from tests.support.programs import need, on_path
from tests.support.servers import http, unique_name

AUTHORIZED = {"Authorization": f"Bearer {TOKEN}"}
# This runs the real xorriso, unless the file `fault` beside it names a fault to simulate.
XORRISO = """#!/bin/sh
fault=$(cat "$(dirname "$0")/fault" 2>/dev/null)
case "$fault $*" in
  small*-toc*) {xorriso} "$@" | sed 's/^Media space .*/Media space  : 100s/' ;;
  scratch*-check_media*) {xorriso} "$@" | tr D E ;;
  stall*cdrecord*) touch "$(dirname "$0")/stalled"; exec sleep 20 ;;
  break*cdrecord*) echo 'libburn : FATAL : SCSI error on write: Medium error' >&2; exit 5 ;;
  *) exec {xorriso} "$@" ;;
esac
"""


@pytest.fixture(scope="module")
def workshop(tmp_path_factory):
    """Return a folder with an xorriso wrapper that can simulate faults."""
    folder = tmp_path_factory.mktemp("workshop")
    (folder / "xorriso").write_text(XORRISO.format(xorriso=need(on_path("xorriso"), "xorriso")))
    (folder / "xorriso").chmod(0o755)
    return folder


@pytest.fixture(scope="module")
def hub_settings(workshop):
    media = {"xorriso": str(workshop / "xorriso"), "institution": "Zzyzx Clinic"}
    jobs = {"longest_pause": 0.2, "lease": 2}
    return {"media": media, "jobs": jobs, "deidentification": {"secret": SECRET}}


def stored(hub, *images):
    """Store the images in the hub, and return them."""
    peers.store_ok(hub, *images)
    return images


def uids(images):
    return {each.SOPInstanceUID for each in images}


def burner(hub, **settings):
    """Add a burner with these settings to the hub, and return its AE title."""
    hub.reconfigure({"burners": {(ae_title := unique_name()): settings}})
    return ae_title


def order(hub, image, **options):
    """Request an export of the image's study, and return the medium's ID."""
    return hub.media.call("media/export", {"studies": [image.StudyInstanceUID], **options})[0]["id"]


def until(hub, medium, state, reason=""):
    """Wait until the medium has this state and reason, and return its record."""

    def reached():
        (view,) = hub.media.call("media/explain", {"id": medium})
        assert view["state"] != "failed" or state == "failed", view
        return view["state"] == state and reason in view["reason"] and view

    return wait_until(reached, 30)


def refusal(hub, call, **request):
    """Make a media call that must fail with status 400, and return the error message."""
    response = http.post(f"{hub.media.url}/api/v1/media/{call}", json=request, headers=AUTHORIZED)
    assert response.status_code == 400
    return response.json()["error"]
