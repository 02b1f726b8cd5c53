"""A plan as it meets a patient who is set up by a rigid transform."""

from dataclasses import replace

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.geometry.grid import vector
from tpsengine.geometry.transforms import mapped
from tpsengine.plans.aim import Aim
from tpsengine.plans.kinds import AnyPlan


def moved(plan: AnyPlan, matrix: FloatArray) -> AnyPlan:
    """`matrix` takes the plan's points to the patient's. The machine's angles stay as they are."""
    beams = (replace(one, aim=_moved(one.aim, matrix)) for one in plan.beams)
    return replace(plan, beams=tuple(beams))


def _moved(aim: Aim, matrix: FloatArray) -> Aim:
    x, y, z = map(vector, matrix[:3, :3] @ np.array(aim.rotation or np.eye(3)))
    isocenter_mm = vector(mapped(matrix, np.array(aim.isocenter_mm)))
    return replace(aim, isocenter_mm=isocenter_mm, rotation=(x, y, z))
