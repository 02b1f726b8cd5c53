"""Writing a step-and-shoot RT Plan, with two control points for each segment."""

from collections.abc import Sequence

import numpy as np
from pydicom.dataset import Dataset
from pydicom.uid import RTPlanStorage

from tpsbridge.dicom.identity import decimal, item
from tpsbridge.dicom.write.plans import Heading, aim_item, beam_item, plan_around
from tpsengine.arrays import FloatArray, Vector
from tpsengine.machines.linacs.model import Linac
from tpsengine.plans.photons import PhotonBeam, PhotonPlan

DEVICES = "ASYMX", "ASYMY", "MLCX"


def photon_plan_dataset(
    heading: Heading,
    plan: PhotonPlan,
    linac: Linac,
    point_mm: Vector,
    beam_doses_gy: Sequence[float],
) -> Dataset:
    """`beam_doses_gy` are for one fraction, at a point in the target."""
    beams = [_beam(number, beam, linac) for number, beam in enumerate(plan.beams, 1)]
    dataset = plan_around(beams, heading, RTPlanStorage, plan.fractions)
    dataset.BeamSequence = beams
    entries = dataset.FractionGroupSequence[0].ReferencedBeamSequence
    for entry, dose_gy in zip(entries, beam_doses_gy, strict=True):
        entry.BeamDose = decimal(round(dose_gy, 5))
        entry.BeamDoseSpecificationPoint = _decimals(np.round(point_mm, 3))
    return dataset


def _decimals(values: FloatArray) -> list[str]:
    return [f"{value + 0.0:.10g}" for value in values.ravel().tolist()]


def _beam(number: int, beam: PhotonBeam, linac: Linac) -> Dataset:
    cumulative = np.round(np.cumsum([0, *(segment.mu for segment in beam.segments)]), 6)
    points: list[Dataset] = []
    for index, segment in enumerate(beam.segments):
        positions = list(
            zip(DEVICES, map(_decimals, (*segment.jaws_mm, segment.leaves_mm)), strict=True)
        )
        for delivered in cumulative[index : index + 2]:
            share = decimal(round(delivered / cumulative[-1], 8))
            points.append(
                item(
                    ControlPointIndex=len(points),
                    CumulativeMetersetWeight=decimal(delivered),
                    BeamLimitingDevicePositionSequence=[
                        item(RTBeamLimitingDeviceType=kind, LeafJawPositions=own)
                        for kind, own in positions
                    ],
                    ReferencedDoseReferenceSequence=[
                        item(
                            ReferencedDoseReferenceNumber=1,
                            CumulativeDoseReferenceCoefficient=share,
                        )
                    ],
                )
            )
    points[0].update(aim_item(beam.aim, beam.collimator_deg))
    points[0].NominalBeamEnergy, points[0].DoseRateSet = map(
        decimal, (linac.energy_mv, linac.mu_per_min)
    )
    points[0].TableTopEccentricAngle, points[0].TableTopEccentricRotationDirection = "0", "NONE"
    name = f"{number} G{beam.aim.gantry_deg:.4g} C{beam.aim.couch_deg:.4g}"
    dataset = beam_item(number, name, linac.name, points)
    dataset.RadiationType, dataset.ControlPointSequence = "PHOTON", points
    dataset.SourceAxisDistance = decimal(linac.source_distance_mm)
    dataset.PrimaryFluenceModeSequence = [item(FluenceMode="STANDARD")]
    dataset.BeamLimitingDeviceSequence = [
        item(RTBeamLimitingDeviceType=kind, NumberOfLeafJawPairs=pairs)
        for kind, pairs in zip(DEVICES, (1, 1, len(beam.leaf_edges_mm) - 1), strict=True)
    ]
    dataset.BeamLimitingDeviceSequence[-1].LeafPositionBoundaries = _decimals(beam.leaf_edges_mm)
    return dataset
