"""The phantom's files, as hosts export them."""

import pydicom

from tests.support import edit


def slices(folder):
    return sorted(folder.glob("CT*"))


def list_only_contoured(folder):
    """Make the structure set list only the slices that it has contours on, and give those."""
    rois = pydicom.dcmread(folder / "RS.dcm").ROIContourSequence
    drawn = {one.ContourData[2] for roi in rois for one in roi.get("ContourSequence", ())}
    images = {path: pydicom.dcmread(path) for path in slices(folder)}
    own = {
        p: one.SOPInstanceUID for p, one in images.items() if one.ImagePositionPatient[2] in drawn
    }

    def shorten(dataset):
        (study,) = dataset.ReferencedFrameOfReferenceSequence[0].RTReferencedStudySequence
        (series,) = study.RTReferencedSeriesSequence
        series.ContourImageSequence = [
            one
            for one in series.ContourImageSequence
            if one.ReferencedSOPInstanceUID in own.values()
        ]

    edit(folder / "RS.dcm", shorten)
    return list(own)
