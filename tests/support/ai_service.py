"""This module stands in for an AI service. highdicom makes results from what it received."""

import copy

import highdicom as hd
import numpy as np
from pydicom import uid
from pydicom.dataset import FileMetaDataset
from pydicom.sr.codedict import codes

from tests.support.instances import decoded, instance, new_uid
from tests.support.peers import CT, EXPLICIT, StorageScp

RESULT_CLASSES = (
    uid.SegmentationStorage,
    uid.Comprehensive3DSRStorage,
    uid.GrayscaleSoftcopyPresentationStateStorage,
)
ALL_CLASSES = [(each, [EXPLICIT]) for each in (CT, *RESULT_CLASSES)]
_DEVICE = {
    "manufacturer": "Example AI",
    "manufacturer_model_name": "Finder",
    "software_versions": "1",
    "device_serial_number": "1",
}


class Receiver(StorageScp):
    """This SCP accepts CT images and results, and returns them as pydicom data sets."""

    def __init__(self, title):
        super().__init__(title, accepts=ALL_CLASSES)

    def of_study(self, study_uid):
        return [each for each in self.since(0) if each.StudyInstanceUID == study_uid]

    def since(self, number):
        found = [decoded(each.data, EXPLICIT) for each in self.received[number:]]
        for each in found:
            each.file_meta = FileMetaDataset()
            each.file_meta.TransferSyntaxUID = EXPLICIT
        return found


def ct_series(count=2, **values):
    """Return the slices of a new patient's CT, with all that highdicom needs."""
    shared = {
        "SpecificCharacterSet": "ISO_IR 100",
        "PatientName": "Müller^Jörg",
        "PatientID": "P" + new_uid()[-10:],
        "PatientBirthDate": "19500304",
        "PatientSex": "M",
        "AccessionNumber": "A" + new_uid()[-10:],
        "ReferringPhysicianName": "Referrer^Rita",
        "StudyInstanceUID": new_uid(),
        "SeriesInstanceUID": new_uid(),
        "FrameOfReferenceUID": new_uid(),
        "PositionReferenceIndicator": "",
        "AcquisitionDate": "20260101",
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [1, 1],
        "SliceThickness": 1,
    }
    return [
        instance(**shared | values, InstanceNumber=number + 1, ImagePositionPatient=[0, 0, number])
        for number in range(count)
    ]


def _new_instance():
    numbers = {"series_number": 90, "instance_number": 1}
    return numbers | {"series_instance_uid": new_uid(), "sop_instance_uid": new_uid()}


def segmentation(images):
    description = hd.seg.SegmentDescription(
        1, "Nodule", codes.SCT.Tissue, codes.SCT.Nodule, hd.seg.SegmentAlgorithmTypeValues.MANUAL
    )
    mask = np.ones((len(images), images[0].Rows, images[0].Columns), dtype=bool)
    return hd.seg.Segmentation(images, mask, "BINARY", [description], **_new_instance(), **_DEVICE)


def report(images, **options):
    """Return an SR with a point in the first image's frame of reference, and one in each image."""
    root = hd.sr.ContainerContentItem(codes.DCM.ImagingMeasurementReport)
    group = hd.sr.ContainerContentItem(codes.DCM.MeasurementGroup, relationship_type="CONTAINS")
    point = hd.sr.Scoord3DContentItem(
        codes.DCM.ImageRegion,
        "POINT",
        np.array([[1.0, 1.0, 0.0]]),
        images[0].FrameOfReferenceUID,
        relationship_type="CONTAINS",
    )
    references = [
        hd.sr.ImageContentItem(
            codes.DCM.SourceImageForSegmentation,
            each.SOPClassUID,
            each.SOPInstanceUID,
            relationship_type="CONTAINS",
        )
        for each in images
    ]
    group.ContentSequence = hd.sr.ContentSequence([point, *references, *options.pop("items", ())])
    root.ContentSequence = hd.sr.ContentSequence([group])
    return hd.sr.Comprehensive3DSR(images, root, **_new_instance(), manufacturer="AI", **options)


def presentation_state(images):
    return hd.pr.GrayscaleSoftcopyPresentationState(
        images, **_new_instance(), **_DEVICE, content_label="FINDINGS"
    )


def derived_image(image, **values):
    """Return a new image in a new series, which refers to the image that it was made from."""
    derived = copy.deepcopy(image)
    derived.update({"SOPInstanceUID": new_uid(), "SeriesInstanceUID": new_uid(), **values})
    derived.SourceImageSequence = [hd.ReferencedImageSequence([image])[0]]
    return derived


def values_of(dataset, keyword):
    """Return an attribute's values at every depth, except in the record of earlier values."""
    dataset = copy.deepcopy(dataset)
    dataset.pop("OriginalAttributesSequence", None)
    return {str(each.value) for each in dataset.iterall() if each.keyword == keyword}
