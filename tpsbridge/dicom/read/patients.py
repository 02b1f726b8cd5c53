"""Whose a file is, even if it is damaged beyond its start."""

from contextlib import suppress
from io import BytesIO
from pathlib import Path

from pydicom.filereader import read_partial
from pydicom.tag import Tag

from tpsbridge.dicom.files import File, case_files
from tpsbridge.dicom.values import read_dataset, reading, text
from tpsengine.errors import InputError

_LAST, _START_BYTES = Tag("PatientID"), 2**20


def patient_id_of(file: File) -> str:
    """Empty if it cannot be read."""
    with suppress(InputError), reading("The file"), file.open() as stream:
        return text(read_dataset(stream, pixels=False), "PatientID")
    with suppress(InputError), reading("The file"), file.open() as stream:
        start = BytesIO(stream.read(_START_BYTES))
        return text(read_partial(start, lambda tag, *_: tag > _LAST, force=True), "PatientID")
    return ""


def holds_patient(case: Path, patient_id: str) -> bool:
    """`case` is a zip or one file."""
    with suppress(InputError, FileNotFoundError), case_files(case) as listing:
        return patient_id in map(patient_id_of, listing.dicom)
    return False
