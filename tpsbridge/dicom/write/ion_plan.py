"""Writing an RT Ion Plan, with two control points for each layer as vendors do."""

from collections.abc import Sequence

import numpy as np
from pydicom.dataset import Dataset
from pydicom.uid import RTIonPlanStorage

from tpsbridge.dicom.identity import decimal, item
from tpsbridge.dicom.radiation import radiation_attributes
from tpsbridge.dicom.spot_sizes import spot_size_mm
from tpsbridge.dicom.write.plans import Heading, aim_item, beam_item, plan_around
from tpsengine.arrays import FloatArray
from tpsengine.machines.ions.model import Machine
from tpsengine.plans.aim import Aim
from tpsengine.plans.ions import Beam, IonPlan


def ion_plan_dataset(heading: Heading, plan: IonPlan, machine: Machine) -> Dataset:
    beams = [_beam(n, *delivery, machine) for n, delivery in enumerate(_deliveries(plan), 1)]
    dataset = plan_around(beams, heading, RTIonPlanStorage, plan.fractions)
    dataset.IonBeamSequence = beams
    return dataset


def _deliveries(plan: IonPlan) -> list[tuple[Sequence[Beam], str]]:
    """The file's beams: each arc with its direction, and each other beam on its own."""
    arc_of = {number: arc for arc in plan.arcs for number in arc.beams}
    found: list[tuple[Sequence[Beam], str]] = []
    for number, beam in enumerate(plan.beams):
        if (arc := arc_of.get(number)) is None:
            found.append(([beam], "NONE"))
        elif number == arc.beams.start:
            found.append((plan.beams[number : arc.beams.stop], "CW" if arc.clockwise else "CC"))
    return found


def _beam(number: int, beams: Sequence[Beam], direction: str, machine: Machine) -> Dataset:
    """In an arc the gantry turns only between two layers, so its type is STATIC too."""
    aim, delivered = beams[0].aim, 0.0
    points: list[Dataset] = []
    layers = [(beam.aim.gantry_deg, layer) for beam in beams for layer in beam.layers]
    for _, layer in layers:
        weights = _stored_weights(layer.metersets)
        spot_size = spot_size_mm(machine, layer.energy_mev, aim.shifter)
        for step in (weights, np.zeros_like(weights)):
            points.append(
                item(
                    ControlPointIndex=len(points),
                    NominalBeamEnergy=decimal(layer.energy_mev),
                    CumulativeMetersetWeight=decimal(delivered),
                    ScanSpotTuneID=machine.devices.tune_id,
                    NumberOfScanSpotPositions=len(step),
                    ScanSpotPositionMap=layer.positions_mm.ravel().tolist(),
                    ScanSpotMetersetWeights=step.tolist(),
                    ScanningSpotSize=spot_size,
                    NumberOfPaintings=1,
                )
            )
            delivered += float(step.sum(dtype=np.float64))
    points[0].update(_first_point(aim, machine))
    name = f"{number} G{aim.gantry_deg:.4g}"
    if len(beams) > 1:
        name += f" {direction} {beams[-1].aim.gantry_deg:.4g}"
        angles = [angle for angle, _ in layers for _ in range(2)]
        for point, angle, following in zip(points, angles, [*angles[1:], angles[-1]], strict=True):
            point.GantryAngle = decimal(angle)
            point.GantryRotationDirection = "NONE" if following == angle else direction
    dataset = item(
        **radiation_attributes(machine.particle),
        ScanMode="MODULATED",
        VirtualSourceAxisDistances=list(machine.source_distances_mm),
        PatientSupportType="TABLE",
        SnoutSequence=[item(SnoutID=machine.devices.snout_id)],
        NumberOfRangeModulators=int(machine.ripple_filter is not None),
        NumberOfRangeShifters=int(aim.shifter is not None),
        NumberOfLateralSpreadingDevices=2,
        LateralSpreadingDeviceSequence=[
            item(
                LateralSpreadingDeviceNumber=n,
                LateralSpreadingDeviceID=name,
                LateralSpreadingDeviceType="MAGNET",
            )
            for n, name in enumerate(machine.devices.magnet_ids, 1)
        ],
        IonControlPointSequence=points,
    )
    dataset.update(beam_item(number, f"{name} C{aim.couch_deg:.4g}", machine.name, points))
    if machine.ripple_filter:
        dataset.RangeModulatorSequence = [
            item(
                RangeModulatorNumber=1,
                RangeModulatorID=machine.ripple_filter.id,
                RangeModulatorType="FIXED",
            )
        ]
        points[0].RangeModulatorSettingsSequence = [item(ReferencedRangeModulatorNumber=1)]
    if aim.shifter:
        dataset.RangeShifterSequence = [
            item(
                RangeShifterNumber=1,
                RangeShifterID=aim.shifter.shifter.id,
                RangeShifterType="BINARY",
            )
        ]
    return dataset


def _stored_weights(metersets: FloatArray) -> FloatArray:
    """As float32, rounded up: a spot at the minimum MU must not fall under it."""
    return np.asarray(np.nextafter(metersets.astype(np.float32), np.float32(np.inf)))


def _first_point(aim: Aim, machine: Machine) -> Dataset:
    """What stays the same through the beam."""
    point = item(
        GantryPitchAngle=None,
        GantryPitchRotationDirection=None,
        SnoutPosition=aim.shifter.distance_mm if aim.shifter else machine.nozzle_mm,
        LateralSpreadingDeviceSettingsSequence=[
            item(
                ReferencedLateralSpreadingDeviceNumber=n,
                LateralSpreadingDeviceSetting="IN",
                IsocenterToLateralSpreadingDeviceDistance=distance,
            )
            for n, distance in enumerate(machine.source_distances_mm, 1)
        ],
    )
    point.update(aim_item(aim))
    if aim.shifter:
        point.RangeShifterSettingsSequence = [
            item(
                ReferencedRangeShifterNumber=1,
                RangeShifterSetting=machine.devices.shifter_setting,
                IsocenterToRangeShifterDistance=aim.shifter.distance_mm,
                RangeShifterWaterEquivalentThickness=aim.shifter.shifter.wet_mm,
            )
        ]
    return point
