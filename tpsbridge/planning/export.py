"""From a plan of either kind to its checked file, and from a file to a plan."""

from collections.abc import Sequence
from io import BytesIO
from typing import Any

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.case.model import Case
from tpsbridge.dicom.identity import encode
from tpsbridge.dicom.read.ion_plan import read_ion_plan
from tpsbridge.dicom.read.photon_plan import read_photon_plan
from tpsbridge.dicom.read.plans import ReadPlan
from tpsbridge.dicom.read.structures import Roi
from tpsbridge.dicom.values import read_dataset
from tpsbridge.dicom.write.checks import photon_plan_faults, plan_faults, refuse_faults
from tpsbridge.dicom.write.ion_plan import ion_plan_dataset
from tpsbridge.dicom.write.photon_plan import photon_plan_dataset
from tpsbridge.dicom.write.plans import Target
from tpsengine.dose.pencil_beam.engine import PencilBeam
from tpsengine.dose.photons.engine import PhotonEngine
from tpsengine.geometry.grid import vector
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.linacs.model import Linac
from tpsengine.methods.problem import IonProblem, PhotonProblem
from tpsengine.methods.targets import target_voxels
from tpsengine.patient.model import Patient
from tpsengine.plans.photons import PhotonPlan


def engine_for(patient: Patient, machine: Machine | Linac) -> PencilBeam | PhotonEngine:
    return (
        PhotonEngine(patient, machine)
        if isinstance(machine, Linac)
        else PencilBeam(patient, machine)
    )


def read_plan(dataset: Dataset, machine: Machine | Linac, ct_position: str) -> ReadPlan:
    if isinstance(machine, Linac):
        return read_photon_plan(dataset, machine, ct_position)
    return read_ion_plan(dataset, machine, ct_position)


def plan_file(
    case: Case,
    problem: IonProblem | PhotonProblem,
    plan: Any,
    options: dict[str, Any],
    target: Target,
    label: str,
    boli: Sequence[Roi],
) -> tuple[bytes, Dataset]:
    """And what it reads back as. `options` are those that the method used."""
    if isinstance(problem, IonProblem):
        data = encode(ion_plan_dataset(case, plan, problem.engine.machine, target, label, boli))
        dataset = read_dataset(BytesIO(data), pixels=False)
        refuse_faults(plan_faults(dataset, problem.engine.machine, problem.spots.min_mu))
        return data, dataset
    engine, voxels = problem.engine, target_voxels(problem.objectives)
    # The target's voxel that is nearest to its centre, which a C shape does not hold.
    centres = engine.patient.centres_mm[voxels]
    middle = np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmin()
    at_point = PhotonEngine(engine.patient.subset(voxels[[middle]]), engine.machine)
    doses = [
        problem.rbe * float(at_point.dose_gy(PhotonPlan((beam,), 1))[0]) for beam in plan.beams
    ]
    data = encode(
        photon_plan_dataset(
            case, plan, engine.machine, target, label, boli, vector(centres[middle]), doses
        )
    )
    dataset = read_dataset(BytesIO(data), pixels=False)
    refuse_faults(
        photon_plan_faults(dataset, engine.machine, options["min_mu"], options["min_area_cm2"])
    )
    return data, dataset
