"""What every object that we write shares: the patient, the study and our own name."""

import re
from datetime import datetime
from io import BytesIO

from pydicom import config
from pydicom.datadict import dictionary_VR
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import UID, ImplicitVRLittleEndian, generate_uid
from pydicom.valuerep import format_number_as_ds, validate_value

from tpsbridge.dicom.values import reading, text
from tpsbridge.version import __version__
from tpsengine.errors import InputError

IMPLEMENTATION_UID = UID("2.25.164803751902861847113604929305117392653")
# Hosts match on these, so they are copied even when they break the standard.
MATCHED = ("PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID")
_REQUIRED = (
    "PatientBirthDate",
    "PatientSex",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "AccessionNumber",
    "ReferringPhysicianName",
    "PositionReferenceIndicator",
)
_OPTIONAL = ("StudyDescription", "IssuerOfPatientID")


def read_identity(ct: Dataset) -> tuple[Dataset, list[str]]:
    """The attributes to carry over, and a note for each that had to be emptied."""
    identity, notes = Dataset(), []
    with reading("The CT's patient and study data"):
        for keyword in (*MATCHED, *_REQUIRED, *_OPTIONAL):
            value = text(ct, keyword)
            if keyword.endswith("Date"):  # as the standard's forerunner wrote it, or ISO does
                value = re.sub(r"^(\d{4})[.-](\d\d)[.-](\d\d)$", r"\1\2\3", value)
            if keyword not in MATCHED and not _valid(keyword, value):
                notes.append(f"The CT's {keyword} breaks the DICOM standard, and was left empty.")
                value = ""
            if keyword.endswith("UID") and not value:
                raise InputError(f"The CT has no {keyword}. Export it again.")
            if value or keyword not in _OPTIONAL:
                setattr(identity, keyword, value)
    return identity, notes


def _valid(keyword: str, value: str) -> bool:
    try:
        validate_value(dictionary_VR(keyword), value, config.RAISE)
        if value and keyword.endswith("Date"):
            datetime.strptime(value, "%Y%m%d")
    except ValueError:
        return False
    if "\\" in value or not value.isprintable():  # a backslash would make two values of one
        return False
    return keyword != "PatientSex" or value in ("", "M", "F", "O")


def new_object(identity: Dataset, sop_class: UID, modality: str) -> Dataset:
    """A new instance in a series of its own, in the CT's study."""
    dataset, now = Dataset(), datetime.now()
    dataset.SpecificCharacterSet = "ISO_IR 192"
    for element in identity:
        setattr(dataset, element.keyword, text(identity, element.keyword))
    dataset.SOPClassUID, dataset.SOPInstanceUID = sop_class, generate_uid(None)
    dataset.Modality, dataset.SeriesInstanceUID, dataset.SeriesNumber = (
        modality,
        generate_uid(None),
        1,
    )
    dataset.InstanceCreationDate = dataset.SeriesDate = f"{now:%Y%m%d}"
    dataset.InstanceCreationTime = dataset.SeriesTime = f"{now:%H%M%S}"
    dataset.SeriesDescription = "tpsbridge, for research only"
    dataset.OperatorsName = ""
    dataset.Manufacturer = dataset.ManufacturerModelName = "tpsbridge"
    dataset.SoftwareVersions = __version__
    return dataset


def item(**attributes: object) -> Dataset:
    """A sequence item."""
    dataset = Dataset()
    for keyword, value in attributes.items():
        setattr(dataset, keyword, value)
    return dataset


def reference(sop_class: str, sop_instance: str) -> Dataset:
    return item(ReferencedSOPClassUID=sop_class, ReferencedSOPInstanceUID=sop_instance)


def decimal(value: float) -> str:
    """A number within a decimal string's 16 characters, which pydicom does not enforce."""
    return format_number_as_ds(float(f"{value:.12g}") + 0.0)


def encode(dataset: Dataset) -> bytes:
    """As a file in implicit VR, where no spot map or contour is too long for its length field."""
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    dataset.file_meta.ImplementationClassUID = IMPLEMENTATION_UID
    dataset.file_meta.ImplementationVersionName = "TPSBRIDGE"
    buffer = BytesIO()
    dataset.save_as(buffer, enforce_file_format=True)
    return buffer.getvalue()
