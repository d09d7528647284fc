"""Retrieve rendered images, reports and documents, and thumbnails (PS3.18 10.4.1.1.3 and .4)."""

from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import groupby

from pydicom import uid

from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.attributes import integer_value, text, to_attributes
from dimsehub.dicom.codecs.frame_index import FrameIndex
from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.display import PresentationState
from dimsehub.dicom.elements import PIXEL_DATA
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.uids import uid_name
from dimsehub.dicom.web.media_types import MULTIPART_RELATED, MediaType, choose
from dimsehub.dicom.web.transfer_syntaxes import is_video, media_type_of
from dimsehub.util.text_images import TextRenderer
from dimsehub_dicomweb.errors import HttpError, warning
from dimsehub_dicomweb.lookup import Selection
from dimsehub_dicomweb.retrieve.bulk_data import (
    DOCUMENT,
    NO_SCRIPTS,
    ValueRequest,
    bulk_data_payload,
    document_type,
)
from dimsehub_dicomweb.retrieve.frames import check_frames
from dimsehub_dicomweb.retrieve.picture_options import PictureOptions
from dimsehub_dicomweb.retrieve.pictures import (
    GIF,
    PICTURE_TYPES,
    PictureMaker,
    encode_picture,
    label_picture,
)
from dimsehub_dicomweb.retrieve.reports import REPORT_TYPES, render_report
from dimsehub_dicomweb.retrieve.responses import Part, Payload, payload_of
from dimsehub_dicomweb.retrieve.stored_files import StoredFiles

_REPORT_CLASSES = "1.2.840.10008.5.1.4.1.1.88."
_OTHER_IMAGE_CLASSES = (
    uid.SegmentationStorage,
    uid.ParametricMapStorage,
    uid.RTDoseStorage,
    uid.EnhancedUSVolumeStorage,
    uid.OphthalmicThicknessMapStorage,
    uid.CornealTopographyMapStorage,
)
_SINGLE = tuple(map(MediaType, PICTURE_TYPES))
_MULTIPART = tuple(MediaType(MULTIPART_RELATED, {"type": each}) for each in PICTURE_TYPES)


@dataclass(frozen=True)
class RenderRequest:
    """What a client accepts, and how it wants images to look."""

    accepted: Sequence[MediaType]
    options: PictureOptions
    frames: Sequence[int] = ()  # 0-based; empty if the client names no frames
    states: Sequence[PresentationState] = ()
    byte_range: str = ""  # for a video or a document


def is_report(version: StoredVersion) -> bool:
    return version.sop_class_uid.startswith(_REPORT_CLASSES)


def is_image(version: StoredVersion) -> bool:
    """Return whether an instance's SOP class and transfer syntax are those of a still image."""
    sop_class = version.sop_class_uid
    has_pixels = "Image Storage" in uid_name(sop_class) or sop_class in _OTHER_IMAGE_CLASSES
    return has_pixels and not is_video(version.transfer_syntax_uid)


class Renderer:
    """Makes the payloads of the rendered resources. They block."""

    def __init__(self, files: StoredFiles, font: TextRenderer) -> None:
        self._files = files
        self._font = font

    def instance(self, version: StoredVersion, request: RenderRequest) -> Payload:
        """Yield an image or some of its frames, a report, a document or a video."""
        if is_video(syntax := version.transfer_syntax_uid):
            return self._as_stored(version, PIXEL_DATA, media_type_of(syntax), request)
        if not request.frames and (own_type := document_type(version.sop_class_uid)):
            return self._as_stored(version, DOCUMENT, own_type, request)
        if not request.frames and is_report(version):
            return self._report(version, request)
        return self._image(version, request)

    def images(
        self, versions: list[StoredVersion], request: RenderRequest, gaps: list[str]
    ) -> Payload:
        """Yield every frame of several instances.

        The status is 206 if some are not images, or if `gaps` has warnings about missing ones.
        """
        images = [version for version in versions if is_image(version)]
        if not images:
            raise HttpError(406, "There are no images to render. Request each instance by itself.")
        if left_out := len(versions) - len(images):
            gaps = [*gaps, warning(f"{left_out} of {len(versions)} instances are not images.")]
        if len(images) == 1 and not gaps and not choose(request.accepted, _MULTIPART):
            yield from self._image(images[0], request)
            return
        media_type = _choose(request.accepted, _MULTIPART).part_type
        with closing(self._all_frames(images, media_type, request)) as parts:
            yield from payload_of(
                parts, True, [*request.options.warnings, *gaps], 206 if gaps else 200
            )

    def thumbnail(self, selection: Selection, request: RenderRequest) -> Payload:
        """Yield one small picture: a typical frame, or else the name of the modality."""
        media_type = _choose(request.accepted, _SINGLE).name
        version = _typical_instance(selection)
        with self._files.open_image(version) as (index, file):
            attributes = to_attributes(index.elements, index.syntax)
            if request.frames:
                check_frames(index, request.frames)
            if index.has_pixels and not is_video(index.syntax):
                count = index.image.frames
                stated = integer_value(attributes, "RepresentativeFrameNumber") - 1
                frames = request.frames[:1] or [stated if 0 <= stated < count else count // 2]
                maker = PictureMaker(index, file, request.options, (), self._font)
                (data,) = maker.stills(frames, media_type)
            else:
                label = text(attributes, "Modality")[:16] or "DICOM"
                picture = label_picture(label, request.options, self._font)
                data = encode_picture(picture, media_type, request.options.quality)
        yield from payload_of(iter([_part(media_type, data)]), False)

    def presentation_state(self, version: StoredVersion) -> PresentationState:
        with self._files.open(version) as (file, syntax):
            return PresentationState.read(file, syntax, limits=self._files.limits)

    def count_frames(self, version: StoredVersion) -> int:
        """Return the number of frames, which is 0 unless the instance has a usable image."""
        with suppress(CannotTranscode), self._files.open_image(version) as (index, _):
            return index.image.frames if index.has_pixels else 0
        return 0

    def _image(self, version: StoredVersion, request: RenderRequest) -> Payload:
        with self._files.open_image(version) as (index, file):
            if not (index.has_pixels or request.frames):
                raise HttpError(406, "The instance is neither an image, a report nor a document.")
            frames = request.frames or _frames_to_show(version, index, request)
            check_frames(index, frames)
            # A still picture cannot hold a list of frames, but it can stand for a whole instance.
            offers = (
                (*_MULTIPART, MediaType(GIF)) if len(request.frames) > 1 else _SINGLE + _MULTIPART
            )
            chosen = _choose(request.accepted, offers)
            maker = PictureMaker(index, file, request.options, request.states, self._font)
            warnings = [*request.options.warnings]
            media_type = chosen.part_type or chosen.name
            if chosen.part_type:
                pictures = maker.stills(frames, media_type)
            elif media_type == GIF and len(frames) > 1:
                pictures = iter([maker.animation(frames)])
            else:
                pictures = maker.stills(frames[:1], media_type)
                if len(frames) > 1:
                    warnings.append(warning(f"This is only the first of {len(frames)} frames."))
            parts = (_part(media_type, data) for data in pictures)
            yield from payload_of(parts, bool(chosen.part_type), warnings)

    def _all_frames(
        self, images: list[StoredVersion], media_type: str, request: RenderRequest
    ) -> Generator[Part]:
        for version in images:
            with self._files.open_image(version) as (index, file):
                if not index.has_pixels:  # such as an RT Dose that has only histograms
                    continue
                maker = PictureMaker(index, file, request.options, request.states, self._font)
                for data in maker.stills(_frames_to_show(version, index, request), media_type):
                    yield _part(media_type, data)

    def _report(self, version: StoredVersion, request: RenderRequest) -> Payload:
        media_type = _choose(request.accepted, [*map(MediaType, REPORT_TYPES)]).name
        with self._files.open(version) as (file, syntax):
            report = to_attributes(read_data_set(file, syntax, limits=self._files.limits), syntax)
        part = _part(f"{media_type}; charset=utf-8", render_report(report, media_type))
        yield from payload_of(iter([part._replace(headers=dict([NO_SCRIPTS]))]), False)

    def _as_stored(
        self, version: StoredVersion, tag: int, media_type: str, request: RenderRequest
    ) -> Payload:
        chosen = _choose(request.accepted, [MediaType(media_type)])
        value_request = ValueRequest([chosen], request.byte_range)
        return bulk_data_payload(self._files, version, (tag,), value_request)


def _choose(accepted: Sequence[MediaType], offered: Sequence[MediaType]) -> MediaType:
    if chosen := choose(accepted, offered):
        return chosen
    names = [
        f'{each.name}; type="{each.part_type}"' if each.part_type else each.name for each in offered
    ]
    raise HttpError(406, f"This resource is available only as {', '.join(names)}.")


def _part(media_type: str, data: bytes) -> Part:
    return Part(media_type, len(data), [data])


def _frames_to_show(
    version: StoredVersion, index: FrameIndex, request: RenderRequest
) -> Sequence[int]:
    """Return all frames, or those to which the presentation state applies."""
    frames = range(index.image.frames)
    numbers = request.states[0].frames.get(version.sop_instance_uid) if request.states else None
    return [number - 1 for number in sorted(numbers or ()) if number - 1 in frames] or frames


def _typical_instance(selection: Selection) -> StoredVersion:
    """Return the middle image of the longest series, or any instance if there is no image."""
    images = [each for each in selection.instances if is_image(each.version)]
    by_series = groupby(images or selection.instances, lambda each: each.series_uid)
    longest = max((list(members) for _, members in by_series), key=len)
    return longest[len(longest) // 2].version
