"""Which plan and dose are taken, and what they lend to the protocol."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest
from scipy.spatial.transform import Rotation

from tests.bridge.planning.previous.records import altered, holding, of_beam, scaled
from tests.support import KEYS, needs_shared
from tpsbridge import InputError, Protocol, read_case
from tpsbridge.case.model import Alignment
from tpsbridge.dicom.read.directions import read_directions
from tpsbridge.equipment.catalogue import load_equipment
from tpsbridge.planning.previous.earlier import recalled
from tpsbridge.planning.previous.frames import moved_dose
from tpsengine.geometry.grid import Grid, Volume
from tpsengine.notes import Caution

BEAMS = {"beams": None, "previous": {"beams": True}}


def recall(case, **keys):
    protocol = Protocol(**KEYS | keys)
    return recalled(case, protocol, load_equipment(protocol.particle, "generic", "generic").machine)


def warnings(earlier):
    return " ".join(note for note in earlier.notes if isinstance(note, Caution))


def test_beams_isocentres_and_fractions_are_the_plans(case, result):
    planned = holding(case, RP=result.rt_plan)
    protocol, earlier = recall(planned, **BEAMS, prescription={"roi": "Target", "dose_gy": 20})
    assert [(one.gantry, one.couch, one.isocenter_mm) for one in protocol.beams] == [
        (0, 0, (10, 10, 4)),
        (80, 20, (10, 10, 4)),
    ]
    assert (protocol.prescription.fractions, protocol.previous) == (10, None)
    assert not warnings(earlier)


@pytest.mark.parametrize(
    ("keys", "fractions"), [({}, 10), ({"fractions": False}, 4), ({"dose": "add"}, 4)]
)
def test_other_fractions_in_the_protocol(case, result, keys, fractions):
    protocol, earlier = recall(
        holding(case, RP=result.rt_plan, RD=result.rt_dose),
        beams=None,
        previous={"beams": True} | keys,
        prescription=KEYS["prescription"] | {"fractions": 4},
    )
    assert protocol.prescription.fractions == fractions
    assert ("and not the protocol's 4" in warnings(earlier)) == (fractions == 10)


@needs_shared
def test_vendors_arcs_become_vmat(case, public_case):
    arcs = {}
    for path in sorted(public_case("linac-plans").rglob("*.dcm")):
        plan = altered(pydicom.dcmread(path), FrameOfReferenceUID=case.identity.FrameOfReferenceUID)
        protocol, _ = recall(holding(case, RP=plan), **BEAMS, particle="photon")
        angles = [
            [float(p.GantryAngle) for p in beam.ControlPointSequence if "GantryAngle" in p]
            for beam in plan.BeamSequence
            if beam.get("TreatmentDeliveryType") != "SETUP"
        ]
        turned = sum(np.abs((np.diff(one) + 180) % 360 - 180).sum() for one in angles)
        assert sum(arc.span_deg for arc in protocol.arcs) == pytest.approx(turned, abs=1)
        assert (protocol.arcs or protocol.beams)[0].isocenter_mm == pytest.approx(
            plan.BeamSequence[0].ControlPointSequence[0].IsocenterPosition, abs=1e-3
        )
        assert protocol.method.name == ("vmat" if turned else "imrt")
        arcs[plan.SOPInstanceUID] = protocol.arcs
        if turned:
            with pytest.raises(InputError, match="has arcs, which the method impt"):
                recall(holding(case, RP=plan), **BEAMS)
    assert sum(map(bool, arcs.values())) >= 4


def test_an_arc_that_turns_round_is_two(result):
    plan = result.rt_plan
    del plan.IonBeamSequence[1]
    points = plan.IonBeamSequence[0].IonControlPointSequence
    for point, angle in zip(points, [350, 0, 10, 20, 15, 10, *[5] * 99], strict=False):
        point.GantryAngle = angle
    assert [(d.aim.gantry_deg, d.turn_deg, d.step_deg) for d in read_directions(plan)] == [
        (350, 30, 10),
        (20, -15, 5),
    ]


def test_a_long_step_follows_the_stated_sense(result):
    plan = result.rt_plan
    del plan.IonBeamSequence[1]
    points = plan.IonBeamSequence[0].IonControlPointSequence
    points[0].GantryRotationDirection = "CW"
    for point, angle in zip(points, [181, 190, *[179] * 99], strict=False):
        point.GantryAngle = angle
    assert [one.turn_deg for one in read_directions(plan)] == [358]


def test_the_range_shifter_is_the_one_in_the_beam(result):
    beam = (plan := result.rt_plan).IonBeamSequence[0]
    beam.RangeShifterSequence = [pydicom.Dataset(), pydicom.Dataset()]
    for number, one in enumerate(beam.RangeShifterSequence, 1):
        one.update({"RangeShifterNumber": number, "RangeShifterID": f"RS{number}"})
    (setting := pydicom.Dataset()).update(
        {"ReferencedRangeShifterNumber": 2, "RangeShifterSetting": "IN"}
    )
    beam.IonControlPointSequence[0].RangeShifterSettingsSequence = [setting]
    assert read_directions(plan)[0].shifter_id == "RS2"


def test_set_up_fields_and_repeats_are_no_beams(case, result):
    plan = result.rt_plan
    plan.IonBeamSequence[0].TreatmentDeliveryType = "SETUP"
    plan.IonBeamSequence.append(plan.IonBeamSequence[1])
    assert [one.gantry for one in recall(holding(case, RP=plan), **BEAMS)[0].beams] == [80]


def test_doses_by_beam_are_summed_and_none_may_be_missing(case, result):
    parts = {
        f"b{n}": of_beam(scaled(result.rt_dose, share), n) for n, share in ((1, 0.3), (2, 0.5))
    }
    top_gy = result.dose.values.max()

    def taken_gy(use="add", **files):
        return recall(holding(case, RP=result.rt_plan, **files), previous=use)[
            1
        ].dose.volume.values.max()

    assert taken_gy(**parts) == pytest.approx(0.8 * top_gy)
    assert taken_gy(**parts, whole=result.rt_dose) == pytest.approx(top_gy)
    assert taken_gy("compare", b1=parts["b1"]) == pytest.approx(0.3 * top_gy)
    with pytest.raises(InputError, match=r"lacks beam\(s\) 2"):
        taken_gy(b1=parts["b1"])
    with pytest.raises(InputError, match="hold the same beam"):
        taken_gy(**parts, again=of_beam(result.rt_dose, 2))
    with pytest.raises(InputError, match="FRACTION_SESSION, so it is not the dose of a whole"):
        taken_gy(one=altered(result.rt_dose, DoseSummationType="FRACTION_SESSION"))


def test_a_plan_with_no_mu_still_has_beams_that_may_be_missing(case, result):
    plan = result.rt_plan
    for one in plan.FractionGroupSequence[0].ReferencedBeamSequence:
        del one.BeamMeterset
    with pytest.raises(InputError, match=r"lacks beam\(s\) 2"):
        recall(holding(case, RP=plan, RD=of_beam(result.rt_dose, 1)), previous="add")


def test_a_fraction_groups_dose_does_not_count_twice(case, result):
    group = altered(of_beam(result.rt_dose, 1), DoseSummationType="FRACTION")
    del group.ReferencedRTPlanSequence[0].ReferencedFractionGroupSequence[0].ReferencedBeamSequence
    for other in (result.rt_dose, of_beam(result.rt_dose, 1)):
        with pytest.raises(InputError, match="hold the same beam"):
            recall(
                holding(case, a=group, b=other),
                previous={"dose": "add", "doses": ["a.dcm", "b.dcm"]},
            )


def test_a_sum_of_plans_is_not_the_dose_of_one(case, result):
    total, other = altered(result.rt_dose, DoseSummationType="MULTI_PLAN"), pydicom.Dataset()
    other.ReferencedSOPInstanceUID = "1.2.3"
    total.ReferencedRTPlanSequence.append(other)
    with pytest.raises(InputError, match="No RT Dose of the case is that of the plan"):
        recall(
            holding(case, RP=result.rt_plan, RD=total), previous={"dose": "add", "plan": "RP.dcm"}
        )


def test_in_a_shared_frame_the_structure_set_tells_which_ct_a_dose_is_of(case, result):
    matrix, origin_mm = np.eye(4), result.dose.origin_mm
    matrix[0, 3] = 8
    planning = replace(case, structure_set_uid="1.2.3")
    repeat = replace(case, alignment=Alignment(case.frame_uid, matrix, {}, planning=planning))

    def shift_mm(set_uid):
        plan, dose = result.rt_plan, result.rt_dose
        dose.pop("ReferencedStructureSetSequence", None)
        plan.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID = set_uid
        earlier = recall(holding(repeat, RP=plan, RD=dose), previous="compare")[1]
        return earlier.dose.volume.origin_mm[0] - origin_mm[0]

    assert [shift_mm(case.structure_set_uid), shift_mm("1.2.3")] == pytest.approx([0, 8])
    with pytest.raises(InputError, match="may be of either CT"):
        shift_mm("1.2.4")


def test_several_plans_or_doses_are_the_users_choice(case, result):
    boost, half = altered(result.rt_plan, RTPlanLabel="Boost"), scaled(result.rt_dose, 0.5)
    half.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID = boost.SOPInstanceUID
    both = holding(case, RP=result.rt_plan, RD=result.rt_dose, RP2=boost, RD2=half)
    top_gy = result.dose.values.max()

    def share(held=both, **keys):
        return (
            recall(held, previous={"dose": "compare"} | keys)[1].dose.volume.values.max() / top_gy
        )

    with pytest.raises(InputError, match=r'several RT Plans.*"Boost".*"previous.plan"'):
        share()
    with pytest.raises(InputError, match=r'several RT Doses.*RD2.dcm.*"previous.doses"'):
        share(holding(case, RP=result.rt_plan, RD=result.rt_dose, RD2=half))
    with pytest.raises(InputError, match="several RT Doses"):
        share(holding(case, RD=result.rt_dose, RD2=scaled(result.rt_dose, 1.1)))
    with pytest.raises(InputError, match='no plan "Bost"'):
        share(plan="Bost")
    assert share(plan="boost") == share(doses="RD2.dcm") == pytest.approx(0.5)
    assert share(plan=result.rt_plan.SOPInstanceUID) == pytest.approx(1)
    assert share(doses=["export\\RD.dcm", half.SOPInstanceUID]) == pytest.approx(1.5)


def test_what_is_missing_or_damaged_stops_only_a_plan_that_needs_it(folder, result):
    with pytest.raises(InputError, match="has no RT Plan"):
        recall(read_case(folder), **BEAMS)
    with pytest.raises(InputError, match="has no RT Dose"):
        recall(read_case(folder), previous="mimic")
    (folder / "RD.dcm").write_bytes(result.files["RD.dcm"])
    (folder / "RP.dcm").write_bytes(result.files["RP.dcm"][:900])
    case = read_case(folder)
    assert recall(case)[1] is None
    with pytest.raises(InputError, match=r'"RP.dcm" is damaged'):
        recall(case, previous="add")


def test_another_frame_needs_a_registration_and_follows_it(case, result):
    files = {"RP": result.rt_plan, "RD": result.rt_dose}
    other = holding(case, **{k: altered(v, FrameOfReferenceUID="1.2.3") for k, v in files.items()})
    for keys in (BEAMS, {"previous": "add"}):
        with pytest.raises(InputError, match=r"not in the CT's frame of reference.*--register"):
            recall(other, **keys)
    matrix = np.eye(4)
    matrix[:3, 3] = 8, -4, 12
    other = replace(other, alignment=Alignment("1.2.3", matrix, {}))
    protocol, earlier = recall(other, beams=None, previous={"beams": True, "dose": "compare"})
    assert protocol.beams[0].isocenter_mm == (18, 6, 16)
    assert earlier.dose.volume.origin_mm == pytest.approx(result.dose.origin_mm + matrix[:3, 3])
    assert "moved onto this CT rigidly" in warnings(earlier)


@pytest.mark.parametrize("seed", range(4))
def test_a_moved_dose_keeps_its_value_at_each_point_of_the_patient(seed):
    random, grid, matrix = (
        np.random.default_rng(seed),
        Grid((-20, 5, 9), (2, 3, 4), (9, 10, 11)),
        np.eye(4),
    )
    slope, turn = random.uniform(-1, 1, 3), Rotation.from_rotvec(random.normal(0, 0.1 + seed, 3))
    matrix[:3] = np.column_stack([turn.as_matrix(), random.uniform(-50, 50, 3)])
    values = (grid.centres_mm(np.arange(grid.size)) @ slope).reshape(grid.shape)
    moved = moved_dose(Volume(grid, values), matrix)
    before = turn.inv().apply(moved.grid.centres_mm(np.arange(moved.grid.size)) - matrix[:3, 3])
    inside = ((before > grid.origin_mm) & (before < [0, 32, 41])).all(axis=1)
    assert inside.sum() > 200
    assert moved.values.ravel()[inside] == pytest.approx(before[inside] @ slope, abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"previous": {"beams": True}}, 'takes the place of "beams"'),
        ({"previous": {"plan": "A"}}, "say what to take"),
        ({"previous": {"dose": "mimic", "prescribed": "sum"}}, 'is for "dose: add"'),
        ({"previous": "add", "normalise": "Target D50% = 100 %"}, "cannot scale"),
        ({"previous": "add", "goals": "Organ EQD2(2) Dmax <= 50 Gy"}, "a sum of courses"),
        ({"previous": {"spots": True}, "method": "full-itp"}, "is for the method impt"),
        ({"prescription": {"roi": "T", "dose_gy": 2}}, r'"prescription.fractions" is missing'),
    ],
)
def test_keys_that_do_not_go_together(keys, message):
    with pytest.raises(InputError, match=message):
        Protocol(**KEYS | keys)
