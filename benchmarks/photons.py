"""An open photon field on TG-119, beside pyRadPlan."""

import json
from pathlib import Path

import numpy as np
from harness import SCRATCH, case, protocol, referee, tool

import tpsbridge
from tpsbridge.dicom.identity import encode
from tpsbridge.dicom.write.photon_plan import photon_plan_dataset
from tpsbridge.dicom.write.plans import Heading, Target
from tpsbridge.equipment.catalogue import find_machine
from tpsengine.plans.aim import Aim
from tpsengine.plans.photons import PhotonBeam, PhotonPlan, Segment

HALF_MM = 37.5


def open_field() -> None:
    peer, file = SCRATCH / "open.npz", SCRATCH / "open.dcm"
    script = str(Path(__file__).resolve().with_name("pyradplan_open_field.py"))
    isocenter = tuple(json.loads(tool("pyradplan", script, peer, HALF_MM).output.splitlines()[-1]))
    keys, patient = (
        tpsbridge.Protocol.read(protocol("tg119-photons")),
        tpsbridge.read_case(case("tg119")),
    )
    linac, sides = find_machine(keys.machine, "photon"), np.array([-HALF_MM, HALF_MM])
    segment = Segment(np.repeat(sides[:, None], 60, axis=1), np.array([sides, sides]), 100.0)
    beam = PhotonBeam(Aim(0, 0, isocenter, "HFS"), linac.collimator.leaf_edges_mm, (segment,))
    field = PhotonPlan((beam,), 1)
    file.write_bytes(
        encode(
            photon_plan_dataset(
                Heading(patient, Target("", 1), "open"), field, linac, isocenter, [1]
            )
        )
    )
    ours = tpsbridge.recompute(
        patient, file, machine=keys.machine, ct_calibration=keys.ct_calibration, grid_mm=3
    )
    dose = ours.write(SCRATCH / "open") / "RD.dcm"
    means = [referee("dvh", case("tg119"), one, "Core")["Core"]["mean"] for one in (dose, peer)]
    rates = [referee("gamma", peer, dose, limit, limit) for limit in (3, 2)]
    print(f"Open field: core mean {means[0]} against {means[1]} Gy")
    print(f"  gamma 3 %/3 mm {rates[0]} %, 2 %/2 mm {rates[1]} %")


if __name__ == "__main__":
    open_field()
