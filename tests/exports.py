"""DICOM objects in the forms that other programs write them."""

import imagecodecs
import numpy as np
import pydicom
from pydicom import uid
from pydicom.encaps import encapsulate

from tpsbridge.dicom.identity import decimal, encode, item, new_object
from tpsbridge.dicom.write.dose import dose_dataset
from tpsengine.geometry.contours import rasterise

_ENCODERS = {
    uid.JPEGLosslessSV1: lambda a: imagecodecs.jpeg8_encode(a, lossless=True, bitspersample=16),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEG2000Lossless: lambda a: imagecodecs.jpeg2k_encode(
        a, codecformat="j2k", reversible=True
    ),
}
LOSSLESS = [
    *_ENCODERS,
    uid.RLELossless,
    uid.ExplicitVRBigEndian,
    uid.ExplicitVRLittleEndian,
    uid.DeflatedExplicitVRLittleEndian,
]


def save_in(dataset, path, syntax):
    pixels = dataset.pixel_array
    if syntax == uid.RLELossless:
        dataset.compress(syntax, generate_instance_uid=False)
    elif syntax in _ENCODERS:
        frames = pixels.view(np.uint16).reshape(-1, dataset.Rows, dataset.Columns)
        dataset.PixelData = encapsulate([bytes(_ENCODERS[syntax](frame)) for frame in frames])
        dataset["PixelData"].VR, dataset["PixelData"].is_undefined_length = "OB", True
    elif syntax == uid.ExplicitVRBigEndian:
        dataset.PixelData = pixels.byteswap().tobytes()
        dataset["PixelData"].VR = "OW"
    dataset.file_meta.TransferSyntaxUID = syntax
    list(dataset.iterall())  # so that no value is kept in its old encoding
    pydicom.dcmwrite(
        path, dataset, implicit_vr=False, little_endian=syntax.is_little_endian, force_encoding=True
    )


def _shared_groups(first):
    return item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=first.ImageOrientationPatient)],
        PixelMeasuresSequence=[
            item(PixelSpacing=first.PixelSpacing, SliceThickness=first.SliceThickness)
        ],
    )


def make_multi_frame(folder, syntax=uid.ExplicitVRLittleEndian):
    """One Enhanced CT file in place of the slices, with its frames from the top down."""
    paths = sorted(folder.glob("CT*"), reverse=True)
    slices = [pydicom.dcmread(path) for path in paths]
    whole = pydicom.dcmread(paths[0])
    whole.SOPClassUID, whole.SOPInstanceUID = uid.EnhancedCTImageStorage, "1.2.3.4"
    whole.NumberOfFrames, whole.PixelData = len(slices), b"".join(s.PixelData for s in slices)
    whole.SharedFunctionalGroupsSequence = [_shared_groups(whole)]
    whole.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=one.ImagePositionPatient)],
            PixelValueTransformationSequence=[
                item(RescaleSlope=one.RescaleSlope, RescaleIntercept=one.RescaleIntercept)
            ],
        )
        for one in slices
    ]
    del whole.ImagePositionPatient, whole.PixelSpacing, whole.RescaleSlope, whole.RescaleIntercept
    for path in paths:
        path.unlink()
    save_in(whole, folder / "CT.dcm", syntax)


def write_segmentation(path, case, shapes, kind="BINARY"):
    """Shapes by name, on the grid of a head-first supine CT, without the empty frames."""
    grid, ct = case.ct.grid, pydicom.dcmread(next(path.parent.glob("CT*")))
    shares = [rasterise(shape, grid) for shape in shapes.values()]
    if kind == "LABELMAP":
        labels = np.zeros(grid.shape, np.uint8)
        for number, one in enumerate(shares, 1):
            labels[one >= 0.5] = number
        volumes = [labels]
    else:
        volumes = [
            np.rint(one * (1 if kind == "BINARY" else 255)).astype(np.uint8) for one in shares
        ]
    frames = [
        (n, k) for n, volume in enumerate(volumes) for k in range(len(volume)) if volume[k].any()
    ]
    pixels = np.array([volumes[n][k] for n, k in frames])
    sop_class = "1.2.840.10008.5.1.4.1.1.66." + ("7" if kind == "LABELMAP" else "4")
    dataset, bits = (
        new_object(case.identity, uid.UID(sop_class), "SEG"),
        1 if kind == "BINARY" else 8,
    )
    dataset.update(
        item(
            SeriesDescription=path.stem,
            SegmentationType=kind if kind in ("BINARY", "LABELMAP") else "FRACTIONAL",
            SegmentationFractionalType=kind,
            MaximumFractionalValue=255,
            SegmentSequence=[
                item(SegmentNumber=n, SegmentLabel=name) for n, name in enumerate(shapes, 1)
            ],
            ReferencedSeriesSequence=[item(SeriesInstanceUID=ct.SeriesInstanceUID)],
            SharedFunctionalGroupsSequence=[_shared_groups(ct)],
            PerFrameFunctionalGroupsSequence=[
                item(
                    PlanePositionSequence=[
                        item(
                            ImagePositionPatient=[*grid.origin_mm[:2], decimal(grid.axis_mm(2)[k])]
                        )
                    ],
                    SegmentIdentificationSequence=[item(ReferencedSegmentNumber=n + 1)],
                )
                for n, k in frames
            ],
            NumberOfFrames=len(frames),
            Rows=grid.shape[1],
            Columns=grid.shape[2],
            SamplesPerPixel=1,
            PhotometricInterpretation="MONOCHROME2",
            BitsAllocated=bits,
            BitsStored=bits,
            HighBit=bits - 1,
            PixelRepresentation=0,
            PixelData=(np.packbits(pixels, bitorder="little") if bits == 1 else pixels).tobytes(),
        )
    )
    path.write_bytes(encode(dataset))


def write_dose(path, case, volume, change=None):
    plan = item(SOPClassUID=uid.RTIonPlanStorage, SOPInstanceUID="1.2.3")
    dataset = dose_dataset(case.identity, plan, volume, 1, "Closed form")
    if change:
        change(dataset)
    path.write_bytes(encode(dataset))
    return path
