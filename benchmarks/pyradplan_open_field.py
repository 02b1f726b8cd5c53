"""For `photons.py`, in pyRadPlan's environment: a square field on TG-119, all weights 1."""

import json
import sys

import numpy as np
import pyRadPlan
import SimpleITK

out, half_mm = sys.argv[1], float(sys.argv[2])
ct, structures = pyRadPlan.load_tg119()
plan = pyRadPlan.PhotonPlan(machine="Generic")
plan.prop_stf = {"gantry_angles": [0.0], "couch_angles": [0.0], "bixel_width": 5.0}
plan.prop_dose_calc = {"dose_grid": {"resolution": dict.fromkeys("xyz", 3.0)}}
steering = pyRadPlan.generate_stf(ct, structures, plan)
(beam,) = steering.beams
weights = np.array([float(np.abs(ray.ray_pos_bev).max() < half_mm) for ray in beam.rays])
assert weights.sum() == (2 * half_mm / 5) ** 2
influence = pyRadPlan.calc_dose_influence(ct, structures, steering, plan)
dose = influence.compute_result_ct_grid(weights)["physical_dose"]
np.savez(
    out, dose=SimpleITK.GetArrayFromImage(dose), origin=dose.GetOrigin(), spacing=dose.GetSpacing()
)
print(json.dumps(list(map(float, beam.iso_center))))
