"""What a written RT Plan and RT Ion Plan have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from pydicom.dataset import Dataset
from pydicom.uid import UID, RTStructureSetStorage, generate_uid

from tpsbridge.dicom.identity import decimal, item, new_object, reference
from tpsbridge.dicom.read.structures import Roi
from tpsengine.plans.aim import Aim


class Subject(Protocol):
    """What a plan says of the case that it was made on."""

    @property
    def identity(self) -> Dataset: ...
    @property
    def structure_set_uid(self) -> str: ...
    @property
    def patient_position(self) -> str: ...


@dataclass(frozen=True)
class Target:
    """What the plan's dose reference says."""

    name: str
    dose_gy: float


@dataclass(frozen=True)
class Heading:
    """All that a plan's file says beside its beams."""

    case: Subject
    target: Target
    label: str
    boli: Sequence[Roi] = ()
    levels: Sequence[Target] = ()  # further targets
    name: str = ""


def plan_around(
    beams: Sequence[Dataset], heading: Heading, sop_class: UID, fractions: int
) -> Dataset:
    """All of a plan but the sequence that holds `beams`, whose weights are MU."""
    case, boli = heading.case, heading.boli
    dataset = new_object(case.identity, sop_class, "RTPLAN")
    dataset.InstanceNumber = 1
    dataset.RTPlanLabel, dataset.RTPlanName = heading.label, heading.name
    dataset.RTPlanDescription = "Made by tpsbridge, which is not a medical device."
    dataset.RTPlanDate, dataset.RTPlanTime = dataset.SeriesDate, dataset.SeriesTime
    dataset.PlanIntent, dataset.ApprovalStatus = "RESEARCH", "UNAPPROVED"
    dataset.RTPlanGeometry = "PATIENT"
    dataset.ReferencedStructureSetSequence = [
        reference(RTStructureSetStorage, case.structure_set_uid)
    ]
    dataset.DoseReferenceSequence = [
        item(
            DoseReferenceNumber=number,
            DoseReferenceUID=generate_uid(None),
            DoseReferenceStructureType="SITE",
            DoseReferenceDescription=target.name.encode()[:64].decode(errors="ignore"),
            DoseReferenceType="TARGET",
            TargetPrescriptionDose=decimal(target.dose_gy),
        )
        for number, target in enumerate((heading.target, *heading.levels), 1)
    ]
    dataset.PatientSetupSequence = [
        item(
            PatientSetupNumber=beam.BeamNumber,
            PatientPosition=case.patient_position,
            SetupTechnique="ISOCENTRIC",
        )
        for beam in beams
    ]
    for beam in beams if boli else ():
        beam.NumberOfBoli = len(boli)
        beam.ReferencedBolusSequence = [item(ReferencedROINumber=roi.number) for roi in boli]
    dataset.FractionGroupSequence = [
        item(
            FractionGroupNumber=1,
            NumberOfFractionsPlanned=fractions,
            NumberOfBeams=len(beams),
            NumberOfBrachyApplicationSetups=0,
            ReferencedBeamSequence=[
                item(
                    ReferencedBeamNumber=beam.BeamNumber,
                    BeamMeterset=str(beam.FinalCumulativeMetersetWeight),
                )
                for beam in beams
            ],
        )
    ]
    return dataset


def beam_item(number: int, name: str, machine_name: str, points: Sequence[Dataset]) -> Dataset:
    """The attributes of any static treatment beam, but the sequence that holds `points`."""
    return item(
        BeamNumber=number,
        BeamName=name,
        BeamType="STATIC",
        TreatmentMachineName=machine_name,
        PrimaryDosimeterUnit="MU",
        TreatmentDeliveryType="TREATMENT",
        ReferencedPatientSetupNumber=number,
        NumberOfWedges=0,
        NumberOfCompensators=0,
        NumberOfBoli=0,
        NumberOfBlocks=0,
        FinalCumulativeMetersetWeight=str(points[-1].CumulativeMetersetWeight),
        NumberOfControlPoints=len(points),
    )


def aim_item(aim: Aim, collimator_deg: float = 0.0) -> Dataset:
    """For a beam's first control point."""
    return item(
        GantryAngle=decimal(aim.gantry_deg),
        GantryRotationDirection="NONE",
        BeamLimitingDeviceAngle=decimal(collimator_deg),
        BeamLimitingDeviceRotationDirection="NONE",
        PatientSupportAngle=decimal(aim.couch_deg),
        PatientSupportRotationDirection="NONE",
        TableTopPitchAngle=0.0,
        TableTopPitchRotationDirection="NONE",
        TableTopRollAngle=0.0,
        TableTopRollRotationDirection="NONE",
        TableTopVerticalPosition=None,
        TableTopLongitudinalPosition=None,
        TableTopLateralPosition=None,
        IsocenterPosition=[decimal(value) for value in aim.isocenter_mm],
    )
