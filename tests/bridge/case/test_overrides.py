import re

import numpy as np
import pydicom
import pytest

from tests.support import (
    KEYS,
    anatomy_of,
    box_loops,
    centred_grid,
    dciodvfy_errors,
    dose_of,
    edit,
    edit_slices,
    needs_dciodvfy,
    needs_shared,
    notes,
    planned,
    write_phantom,
)
from tpsbridge import InputError, Protocol, read_case, recompute
from tpsbridge.case.overrides import _from_structure_set
from tpsbridge.dicom.files import case_files
from tpsbridge.dicom.identity import item
from tpsbridge.dicom.read.contents import scan
from tpsbridge.dicom.read.pairing import read_sets
from tpsbridge.sample.files import Drawing, write_case
from tpsengine.geometry.grid import Volume
from tpsengine.geometry.raytrace import trace

BOLUS = {"Bolus": ("BOLUS", (-40, -82, -32), (48, -72, 32))}
COUCH = {"Couch": ("SUPPORT", (-100, 90, -48), (100, 105, 48))}  # outside the image


def give(folder, materials):
    def change(dataset):
        for roi, observed in zip(
            dataset.StructureSetROISequence, dataset.RTROIObservationsSequence, strict=True
        ):
            observed.ROIPhysicalPropertiesSequence = [
                item(ROIPhysicalProperty=key, ROIPhysicalPropertyValue=value)
                for key, value in materials.get(roi.ROIName, {}).items()
            ]

    edit(folder / "RS.dcm", change)
    return read_case(folder)


def depth_mm(case, **keys):
    """Of water, through everything along y at x = 2, which is 144 mm of body and 28 of target."""
    matter = anatomy_of(case, **keys).patient.stopping_power
    return trace(matter, np.array([[2.0, 0, 2]]), np.array([[0.0, 1, 0]]), -300, 600, 2)[-1, 0]


def test_the_protocol_outranks_the_structure_set_where_the_smaller_roi_wins(folder):
    case = give(folder, {"Body": {"REL_STOP_RATIO": 1.1}, "Target": {"REL_STOP_RATIO": 2}})
    for overrides, wanted in [
        ([], 116 * 1.1 + 28 * 2),
        ([{"roi": "Target", "material": "ct"}], 116 * 1.1 + 28),
        ([{"roi": "Target", "material": "none"}], 144 * 1.1),
        ([{"roi": "Target", "hu": 500}], 116 * 1.1 + 28 * 1.5),
        ([{"roi": "Body", "material": "water"}], 144),
        ([{"roi": "Body", "density_g_cc": 0.5}, {"roi": "Target", "stopping_power": 3}], 58 + 84),
        ([{"roi": "Target", "stopping_power": 3}, {"roi": "Body", "density_g_cc": 0.5}], 72),
    ]:
        assert depth_mm(case, overrides=overrides) == pytest.approx(wanted, abs=0.01), overrides


def test_a_density_on_every_roi_is_no_override_but_on_one_it_is(case, folder):
    everywhere = give(folder, {name: {"REL_ELEC_DENSITY": 0.35} for name in case.roi_names})
    assert depth_mm(everywhere) == pytest.approx(144)
    assert "as XiO does" in " ".join(anatomy_of(everywhere).assumptions)
    assert depth_mm(give(folder, {"Target": {"REL_ELEC_DENSITY": 0.5}})) == pytest.approx(130)


@pytest.mark.parametrize("material", [{"EFFECTIVE_Z": 7}, {"REL_STOP_RATIO": -1}])
def test_a_material_that_cannot_be_used_is_never_ignored(folder, material):
    case = give(folder, {"Target": material})
    with pytest.raises(InputError, match=r'ROI "Target" has .*"overrides"'):
        anatomy_of(case)
    assert depth_mm(case, overrides=[{"roi": "Target", "material": "none"}]) == pytest.approx(144)


def test_a_couch_outside_the_image_shifts_the_energies(tmp_path):
    bare = read_case(write_phantom(tmp_path, rois=COUCH))
    assert 'only air in "Couch"' in " ".join(anatomy_of(bare).assumptions)
    case = give(tmp_path, {"Couch": {"REL_ELEC_DENSITY": 0.8}})
    assert depth_mm(case) == pytest.approx(144 + 12, abs=0.01)
    without, through = (planned(one, beams=[{"gantry": 180}]) for one in (bare, case))
    highest = [one.summary["plan"]["beams"][0]["energies_mev"][1] for one in (without, through)]
    assert 6 < highest[1] - highest[0] < 12  # 12 mm of water at about 110 MeV
    assert "edge of the CT" not in notes(through)


@needs_dciodvfy
def test_a_bolus_is_water_and_acts_only_in_the_beams_that_refer_to_it(tmp_path):
    case = read_case(write_phantom(tmp_path / "case", rois=BOLUS))
    assert depth_mm(case) == pytest.approx(154, abs=0.01)
    result = planned(case, beams=[{"gantry": 0}, {"gantry": 10}])
    path = result.write(tmp_path / "out") / "RP.dcm"
    assert result.rt_plan.IonBeamSequence[1].ReferencedBolusSequence[0].ReferencedROINumber == 6
    assert dciodvfy_errors(path) == []
    doses = []
    for beam in range(3):
        doses.append(dose_of(recompute(case, path, machine="generic", grid_mm=4)))
        if beam < 2:
            dataset = pydicom.dcmread(path)
            dataset.IonBeamSequence[beam].update(item(NumberOfBoli=0, ReferencedBolusSequence=[]))
            dataset.save_as(path)
    assert np.array_equal(doses[0], dose_of(result))
    ends = [np.average(4 * np.arange(d.shape[1]), weights=d.sum(axis=(0, 2))) for d in doses]
    assert ends[0] + 1 < ends[1] < ends[2] - 1


def test_a_plan_is_recomputed_with_its_protocols_overrides_and_goals(case, tmp_path):
    keys = {"overrides": [{"roi": "Target", "hu": 300}], "goals": ["Target D95% >= 95 %"]}
    result = planned(case, **keys)
    path = result.write(tmp_path / "out") / "RP.dcm"
    again = recompute(case, path, machine="generic", grid_mm=4, protocol=Protocol(**KEYS | keys))
    for key in ("goals", "rois", "target", "overrides"):
        assert again.summary[key] == result.summary[key]
    assert result.summary["goals"][0]["limit"] == 19


def test_only_a_beam_that_reaches_metal_is_warned_of(folder):
    def implant(dataset):
        pixels = dataset.pixel_array.copy()
        pixels[10, 18] += 3071 * (dataset.InstanceNumber == 13)  # at y = -38, above the target
        dataset.PixelData = pixels.tobytes()

    edit_slices(folder, implant)
    found = notes(planned(read_case(folder), beams=[{"gantry": g} for g in (0, 90, 180)]))
    assert "Spots from gantry 0°/couch 0° (" in found
    assert found.count("of its MU") == 1
    assert re.search(r"of its MU, near \(-?\d+, -38, -?\d+\) mm", found)


@needs_shared
def test_raystations_materials_get_their_known_stopping_powers(public_case):
    with case_files(public_case("ion-plans") / "plan03_ramp_full") as listing:
        (structures,) = read_sets(scan(listing), None)
    found = {
        roi.name: _from_structure_set(roi, False)[0] for roi in structures.rois if roi.properties
    }
    assert found == pytest.approx({"External": 1.0, "PMMA": 1.16}, abs=0.005)


def test_the_dose_at_the_skin_is_not_interpolated_to_nothing(tmp_path):
    rois = {
        "Body": ("EXTERNAL", (-56, -71.6, -40), (56, 72, 40)),
        "Skin": ("", (0, -71.6, 0), (16, -70, 8)),
    }
    skin = planned(read_case(write_phantom(tmp_path, rois=rois))).summary["rois"]["Skin"]
    assert skin["min_gy"] > 0.85 * skin["mean_gy"]


def test_a_couch_does_not_hide_other_matter_outside_the_outline(tmp_path):
    write_phantom(tmp_path, rois=COUCH | {"Body": ("EXTERNAL", (-56, -72, -40), (56, 52, 40))})
    result = planned(give(tmp_path, {"Couch": {"REL_STOP_RATIO": 0.5}}), beams=[{"gantry": 180}])
    assert "gantry 180°/couch 0° (20 mm) cross" in notes(result)


def test_a_patient_cut_by_the_round_field_of_view_is_warned_of(tmp_path):
    grid = centred_grid((80, 80, 24), 2.0)
    _, y, x = np.meshgrid(*(grid.axis_mm(a) for a in (2, 1, 0)), indexing="ij")
    hu = np.where((np.hypot(x, y) < 80) & (abs(y) < 60), 0.0, -1000)
    target = Drawing("Target", "PTV", box_loops((-8, -8, -8), (8, 8, 8), grid.axis_mm(2)))
    write_case(tmp_path, "P", Volume(grid, hu), [target])
    found = notes(planned(read_case(tmp_path), beams=[{"gantry": 0}, {"gantry": 65}]))
    assert "Spots from gantry 65°/couch 0° enter through the edge" in found


def test_an_override_that_cannot_act_as_written_is_pointed_out(case):
    covered = [{"roi": "Target", "material": "gold"}, {"roi": "Body", "material": "water"}]
    assert 'of "Target" has little or no effect' in str(
        anatomy_of(case, overrides=covered).assumptions
    )
    with pytest.raises(InputError, match="calibration ends at 3000"):
        anatomy_of(case, overrides=[{"roi": "Target", "hu": 8000}])
