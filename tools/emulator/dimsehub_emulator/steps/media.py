"""Write the exam to a medium, with the hub's own mastering. Blocks."""

import tempfile
from collections import deque
from dataclasses import replace
from functools import partial
from pathlib import Path

from dimsehub.archive.blob_names import key_prefix
from dimsehub.archive.created_instances import keep_instance
from dimsehub.archive.intake import Arrivals
from dimsehub.contracts.calls.media import Export
from dimsehub.dicom.part10 import FileMeta
from dimsehub.platform.adapters.folder_blobs import FolderBlobs
from dimsehub.settings import Settings
from dimsehub.util.ids import new_id
from dimsehub.util.text_images import Lettering
from dimsehub.util.wording import count, size
from dimsehub_emulator.exam import Instance
from dimsehub_emulator.profiles.schema import Media
from dimsehub_emulator.scene import Scene, implementation
from dimsehub_media.orders import Order
from dimsehub_media.preparing import Preparation
from dimsehub_media.reading_out import Prepared


def write_medium(scene: Scene, own: Media, instances: list[Instance]) -> None:
    with tempfile.TemporaryDirectory(dir=scene.plan.folder) as scratch:
        blobs, arrivals, lettering = FolderBlobs(Path(scratch)), Arrivals(), Lettering(None)
        copies, own_name = [], implementation(scene.profile, scene.plan)
        for each in (instance.outgoing for instance in instances):
            with each.open() as file:
                file.seek(each.data_offset)
                meta = FileMeta(
                    each.sop_class_uid,
                    each.sop_instance_uid,
                    each.transfer_syntax,
                    implementation=own_name,
                )
                pieces = iter(partial(file.read, 1 << 20), b"")
                copies.append(keep_instance(blobs, key_prefix(arrivals.now()), meta, pieces))
        wish = Export(**own.model_dump(exclude={"form"}))
        order = Order(new_id().hex[:12], wish, "", 0, "")
        work = Preparation(order, Settings(), blobs, lettering, own_name)
        deque(work.steps(copies), 0)
        for volume in work.volumes:
            _write(Prepared(replace(order, spool=work.spool_key), volume, blobs), own, scene)
    for each_one in work.contents.left_out:
        scene.find("warning", "left-out", each_one.reason, "It leaves those off the medium.", "")
    volumes = work.contents.volumes
    amount = (
        count(sum(v.instances for v in volumes), "instance"),
        size(sum(v.size for v in volumes)),
    )
    scene.step.summary = f"{', '.join(amount)}, as {own.profile or 'a file-set'}."


def _write(prepared: Prepared, own: Media, scene: Scene) -> None:
    (folder := scene.plan.folder / "media").mkdir(exist_ok=True)
    path = folder / prepared.volume.file_set_id
    if own.form == "iso":
        with path.with_suffix(".iso").open("wb") as file:
            file.writelines(prepared.as_iso().chunks)
    else:
        deque(prepared.into_folder(path, Lettering(None)), 0)
