"""This module writes an exam to a medium, with the code of the hub's media service.

Does blocking I/O.
"""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

from dimsehub.archive.blob_names import key_prefix
from dimsehub.archive.created_instances import store_instance
from dimsehub.archive.intake import ArrivalClock
from dimsehub.contracts.calls.media import ExportRequest
from dimsehub.dicom.part10 import FileMeta
from dimsehub.platform.adapters.folder_blobs import FolderBlobs
from dimsehub.settings import Settings
from dimsehub.util.ids import new_id
from dimsehub.util.text_images import TextRenderer
from dimsehub.util.wording import count, size
from dimsehub_emulator.exam import Instance
from dimsehub_emulator.profiles.schema import Media
from dimsehub_emulator.step_runner import StepRunner, implementation_identity
from dimsehub_media.generators import exhaust
from dimsehub_media.orders import Order
from dimsehub_media.preparation import Preparation
from dimsehub_media.prepared_volume import PreparedVolume


def write_medium(runner: StepRunner, options: Media, instances: list[Instance]) -> None:
    """Write the instances as a file-set into the `media` folder of the run."""
    implementation = implementation_identity(runner.profile, runner.plan)
    with tempfile.TemporaryDirectory(dir=runner.plan.folder) as scratch:
        blobs = FolderBlobs(Path(scratch))
        clock = ArrivalClock()
        versions = []
        for each in (instance.outgoing for instance in instances):
            meta = FileMeta(
                each.sop_class_uid,
                each.sop_instance_uid,
                each.transfer_syntax,
                implementation=implementation,
            )
            with each.open() as file:
                file.seek(each.data_offset)
                pieces = iter(partial(file.read, 1 << 20), b"")
                versions.append(store_instance(blobs, key_prefix(clock.now()), meta, pieces))
        export = ExportRequest(**options.model_dump(exclude={"form"}))
        order = Order(new_id().hex[:12], export, spool="", written=0, trouble="")
        preparation = Preparation(order, Settings(), blobs, TextRenderer(None), implementation)
        exhaust(preparation.run(versions))
        order = replace(order, spool=preparation.spool_key)
        for volume in preparation.volumes:
            _write_volume(PreparedVolume(order, volume, blobs), options, runner)
    for omitted in preparation.contents.left_out:
        device_reaction = "The device leaves those instances off the medium."
        runner.add_finding("warning", "left-out", omitted.reason, device=device_reaction)
    volumes = preparation.contents.volumes
    amount = count(sum(each.instances for each in volumes), "instance")
    total_size = size(sum(each.size for each in volumes))
    runner.step.summary = f"{amount}, {total_size}, as {options.profile or 'a file-set'}."


def _write_volume(prepared: PreparedVolume, options: Media, runner: StepRunner) -> None:
    folder = runner.plan.folder / "media"
    folder.mkdir(exist_ok=True)
    path = folder / prepared.volume.file_set_id
    if options.form == "iso":
        with path.with_suffix(".iso").open("wb") as file:
            file.writelines(prepared.as_iso().chunks)
    else:
        exhaust(prepared.into_folder(path, TextRenderer(None)))
