"""From a plan of either kind to its checked file."""

from dataclasses import dataclass
from io import BytesIO

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.dicom.identity import encode
from tpsbridge.dicom.read.ion_plan import read_ion_plan
from tpsbridge.dicom.read.photon_plan import read_photon_plan
from tpsbridge.dicom.values import read_dataset
from tpsbridge.dicom.write.checks import photon_plan_faults, plan_faults, refuse_faults
from tpsbridge.dicom.write.ion_plan import ion_plan_dataset
from tpsbridge.dicom.write.photon_plan import photon_plan_dataset
from tpsbridge.dicom.write.plans import Heading
from tpsengine.dose.treatment import AnyTreatment, Treatment
from tpsengine.geometry.grid import vector
from tpsengine.methods.problem import IonProblem, PhotonProblem
from tpsengine.methods.targets import target_voxels
from tpsengine.plans.ions import IonPlan
from tpsengine.plans.photons import PhotonPlan


@dataclass(frozen=True)
class PlanFile:
    """Its `treatment` is read back from its bytes, so the dose is that of the plan as exported."""

    data: bytes
    dataset: Dataset
    treatment: AnyTreatment


def plan_file(
    heading: Heading,
    problem: IonProblem | PhotonProblem,
    plan: IonPlan | PhotonPlan,
    segment_limits: tuple[float, float] | None,
) -> PlanFile:
    match problem, plan:
        case IonProblem(), IonPlan():
            return _ion_file(heading, problem, plan)
        case PhotonProblem(), PhotonPlan():
            assert segment_limits, "A photon method must state the limits that export checks."
            return _photon_file(heading, problem, plan, segment_limits)
    raise TypeError("The plan is not for this kind of problem.")


def _ion_file(heading: Heading, problem: IonProblem, plan: IonPlan) -> PlanFile:
    machine = problem.engine.machine
    data = encode(ion_plan_dataset(heading, plan, machine))
    dataset = read_dataset(BytesIO(data), pixels=False)
    refuse_faults(plan_faults(dataset, machine, problem.spots.min_mu))
    exported = read_ion_plan(dataset, machine, heading.case.patient_position).plan
    return PlanFile(data, dataset, Treatment(exported, problem.final_engine))


def _photon_file(
    heading: Heading, problem: PhotonProblem, plan: PhotonPlan, limits: tuple[float, float]
) -> PlanFile:
    linac, voxels = problem.engine.machine, target_voxels(problem.objectives)
    # The target's voxel that is nearest to its centre, which a C shape does not hold.
    centres = problem.patient.centres_mm[voxels]
    middle = np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmin()
    at_point = problem.engine.subset(voxels[[middle]])
    doses_gy = [
        problem.rbe * float(at_point.final(PhotonPlan((beam,), 1)).dose_gy[0])
        for beam in plan.beams
    ]
    data = encode(photon_plan_dataset(heading, plan, linac, vector(centres[middle]), doses_gy))
    dataset = read_dataset(BytesIO(data), pixels=False)
    refuse_faults(photon_plan_faults(dataset, linac, *limits))
    exported = read_photon_plan(dataset, linac, heading.case.patient_position).plan
    return PlanFile(data, dataset, Treatment(exported, problem.final_engine))
