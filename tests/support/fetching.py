"""This module runs pulls and prefetches in a `StorageRig`, and fills Orthanc with studies."""

import io
from datetime import date, timedelta

from dimsehub.events import OrderChanged
from tests.support.custody.rig import StorageRig
from tests.support.instances import study
from tests.support.processes import wait_until
from tests.support.servers import http


class FetchingRig(StorageRig):
    """This rig can also wait for pulls and prefetches."""

    def pull(self, peer, **request):
        """Run a pull or a comparison by C-GET, and return its final view."""
        (view,) = self.call("start-pull", peer=peer, method="get", **{"max_disk": 100} | request)
        return self.wait_for_pull(view.id)

    def wait_for_pull(self, pull_id):
        def ended():
            (view,) = self.call("pull", id=pull_id)
            return view.state not in ("queued", "running") and view

        return wait_until(ended, 120, pause=0.01)

    def wait_for_prefetches(self):
        """Wait until every order is planned and every due job has ended. Return the prefetches."""
        self._run(self._wait_for_outbox("worklist"))
        self._run(self._ports.log().caught_up(OrderChanged.topic, "storage.priors"))
        self._run(self._storage.fetching.scheduler.run_pass())

        def ended():
            return all(each.state != "started" for each in self.call("prefetches"))

        wait_until(ended, 120, pause=0.01)
        return self.call("prefetches")

    def expire_priors(self):
        self._run(self._storage.fetching.expiry.run_pass())


def archive_of_studies(count, busy_day, undated, instances=2):
    """Return the images of `count` studies. `busy_day` of them share a day, and some have no date.

    Every fifth study of the busy day has no time.
    """
    images = []
    for number in range(count):
        day = date(2019, 1, 1) + timedelta(days=number // 2)
        values = {"StudyDate": f"{day:%Y%m%d}", "StudyTime": f"{number % 24:02}{number % 60:02}00"}
        if number < busy_day:
            values["StudyDate"] = "20180601"
            values |= {"StudyTime": ""} if number % 5 == 0 else {}
        elif number >= count - undated:
            values |= {"StudyDate": "", "StudyTime": ""}
        images += study(instances, side=2, PatientID=f"{number * 7919 % 10_000:04}", **values)
    return images


def upload(orthanc, images):
    """Store the images through Orthanc's own API."""
    for image in images:
        file = io.BytesIO()
        image.save_as(file, enforce_file_format=True)
        http.post(f"{orthanc.url}/instances", content=file.getvalue()).raise_for_status()
