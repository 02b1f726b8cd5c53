"""Cases that hold earlier plans and doses."""

from dataclasses import replace
from io import BytesIO

import pydicom
from pydicom.uid import generate_uid

from tpsbridge.dicom.read.records import Record, Records
from tpsbridge.text.sources import Source


def holding(case, **datasets):
    """The case with these files, by their names."""
    found = {"RTPLAN": [], "RTDOSE": []}
    for name, dataset in datasets.items():
        dataset.save_as(stream := BytesIO())
        header = pydicom.dcmread(BytesIO(stream.getvalue()), stop_before_pixels=True)
        source = Source(f"export/{name}.dcm", stream.getvalue())
        found[dataset.Modality].append(Record(source, header, dataset.SOPInstanceUID))
    return replace(case, records=Records(*map(tuple, found.values())))


def altered(dataset, **keys):
    """With a UID of its own."""
    dataset.update({"SOPInstanceUID": generate_uid()} | keys)
    return dataset


def scaled(dose, factor):
    return altered(dose, DoseGridScaling=f"{factor * float(dose.DoseGridScaling):.8e}")


def of_beam(dose, number):
    beam, group = pydicom.Dataset(), pydicom.Dataset()
    beam.ReferencedBeamNumber = number
    group.update({"ReferencedFractionGroupNumber": 1, "ReferencedBeamSequence": [beam]})
    dose.ReferencedRTPlanSequence[0].ReferencedFractionGroupSequence = [group]
    return altered(dose, DoseSummationType="BEAM")
