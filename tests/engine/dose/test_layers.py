import numpy as np
import pytest

from tests.support import tank
from tpsengine.dose.pencil_beam import layers
from tpsengine.dose.pencil_beam.engine import PencilBeam
from tpsengine.machines.ions.generic import generic_protons
from tpsengine.plans.aim import Aim
from tpsengine.plans.candidates import Candidates
from tpsengine.plans.ions import IonPlan


def test_the_layers_dose_is_near_the_final_one_and_has_its_transpose():
    engine = PencilBeam(
        tank((50, 60, 40), 4.0, lambda x, y, z: 600 * (x > 5) * (y < -40)), generic_protons()
    )
    axis, random = np.arange(-12.0, 13, 6), np.random.default_rng(0)
    beams = [
        Candidates(
            Aim(angle, 0, (0, 0, 0), "HFS"),
            np.array([100.0, 85]),
            axis,
            axis,
            random.random((2, 5, 5)) < 0.8,
        )
        for angle in (0, 50)
    ]
    tables, every, count = (
        layers.layer_tables(engine, beams, 1.0),
        np.arange(4),
        len(engine.patient.voxels),
    )
    metersets, slopes = random.random(len(tables.lattice)), random.normal(size=count)
    dose = layers.forward(tables, every, metersets, count)
    parts = np.split(metersets, [beams[0].count])
    final = engine.dose_gy(
        IonPlan(tuple(b.beam(part) for b, part in zip(beams, parts, strict=True)), 1)
    )
    assert np.abs(dose - final).max() < 0.04 * final.max()
    assert layers.adjoint(tables, every, slopes) @ metersets == pytest.approx(
        slopes @ dose, rel=1e-3
    )
