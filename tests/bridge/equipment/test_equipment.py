import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from tests.support import ROOT, SHARED, needs_shared
from tpsbridge import InputError
from tpsbridge.equipment.calibration import read_calibration
from tpsbridge.equipment.catalogue import read_machine
from tpsbridge.text.sources import Source, read_source
from tpsengine.machines.ions.generic import generic_protons
from tpsengine.machines.ions.pencil import pencil_at

EXAMPLE = (ROOT / "sample_dicom" / "machine.yaml").read_text()
COLUMNS = "NominalEnergy MeanEnergy EnergySpread ProtonsMU " + " ".join(
    f"Weight{n} " + " ".join(f"SpotSize{n}{a} Divergence{n}{a} Correlation{n}{a}" for a in "xy")
    for n in "12"
)
LIBRARY = f"""\
Nozzle exit to Isocenter distance
400
SMX to Isocenter distance
1900
SMY to Isocenter distance
2300
RS_ID = Slab
RS_material = 64
RS_density = 1.19
RS_WET = 50
2 energies
{COLUMNS}
100 100.5 0.7 8e7 1 3 0.01 0 4 0.0075 0 0 0 0 0 0 0 0
200 200.5 0.4 13e7 1 2 0.005 0 2 0.005 0 0 0 0 0 0 0 0
"""


def machine(text):
    return read_machine(Source("m.txt", text.encode()))


def with_curves(scale):
    keys = yaml.safe_load(EXAMPLE)
    for energy in keys["energies"]:
        pencil = pencil_at(generic_protons(), float(energy["nominal_mev"]))
        dose = pencil.dose_gy_mm2 / pencil.particles_per_mu * scale
        energy["depth_dose"] = {
            "depth_mm": pencil.depth_mm[::2].tolist(),
            "dose_gy_mm2": dose[::2].tolist(),
        }
    return yaml.safe_dump(keys)


@given(
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("  ", "."), (", ", "."), (";", ".")]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([[], ["HU RSP"], ["Scanner 2, 120 kV", "", "# HU;RSP"]]),
)
def test_a_calibration_reads_however_it_was_saved(marks, newline, encoding, titles):
    rows = [(-1000, 0.001), (0, 1.0), (1200.5, 1.6)]
    lines = [marks[0].join(str(cell).replace(".", marks[1]) for cell in row) for row in rows]
    table = read_calibration(Source("c", newline.join([*titles, *lines, ""]).encode(encoding)))
    assert list(zip(table.hu, table.stopping_power, strict=True)) == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("-1000,0\n0,1\n500,x", "line 3: expected two numbers"),
        ("0.001,-1000\n1,0", "The columns are HU, then stopping power"),
        ("-1000,0\n200,1.1\n0,1\n900,1.5", "line 3: the HU are out of order"),
        ("-1O24,0\n-1000,0\n0,1\n900,1.5", "line 1: expected two numbers"),
        ("-1000,0,air\n0,1,water", "line 1: expected two numbers"),
        ("-1000,0\n0,1\n100,0.107\n900,1.5", "line 3: the stopping power of 0.107 at 100 HU"),
        ("HU,Mass density\n-1000,0\n0,1\n900,1.5", "the title speaks of density"),
        ("0,0\n1000,1\n2000,1.5", "must span air to bone"),
    ],
)
def test_a_wrong_calibration_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read_calibration(Source("c", text.encode()))


def test_our_own_format_is_read_and_interpolated():
    found = machine(EXAMPLE)
    assert (found.devices.tune_id, found.times.energy_up_s, found.field_mm) == (
        "3.0",
        4,
        (250, 250),
    )
    assert pencil_at(found, 112.5).spot[0].x.sigma_mm == pytest.approx(4.8)


def test_a_range_shifter_of_metal_does_not_scatter_as_plastic_unless_told_to():
    iron = {"id": "Iron", "wet_mm": 40, "stopping_power": 5.5}
    shifters = [iron, iron | {"id": "Told", "scattering": 2}, {"id": "Plastic", "wet_mm": 40}]
    read = machine(yaml.safe_dump(yaml.safe_load(EXAMPLE) | {"range_shifters": shifters}))
    found = [one.scattering for one in read.range_shifters]
    assert found == pytest.approx([4.2, 2, 0.91], rel=0.02)


def test_measured_curves_interpolate_to_one_peak_at_the_right_range():
    found, expected = pencil_at(machine(with_curves(1)), 175.0), pencil_at(generic_protons(), 175.0)
    assert found.range_mm == pytest.approx(expected.range_mm, abs=0.3)
    assert found.peak_width_mm == pytest.approx(expected.peak_width_mm, rel=0.1)


def test_a_depth_dose_in_the_wrong_unit_is_refused():
    with pytest.raises(InputError, match="dose_gy_mm2 is in Gy mm² for one particle"):
        machine(with_curves(100))


def test_a_library_has_its_optics_moved_from_the_nozzle_to_the_isocentre():
    found = machine(LIBRARY)
    (spot,) = found.energies[0].spot
    assert (spot.x.sigma_mm, spot.y.sigma_mm) == pytest.approx((5, 5))
    assert found.source_distances_mm == (1900, 2300)
    assert (found.range_shifters[0].id, found.range_shifters[0].wet_mm) == ("Slab", 50)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EXAMPLE.replace("min_mu", "minimum_mu"), 'line 11: unknown key "minimum_mu"'),
        (EXAMPLE.replace("version: 1", "version: 9"), "Upgrade tpsbridge"),
        (EXAMPLE.replace("nominal_mev: 125", "nominal_mev: 100"), "listed twice"),
        (LIBRARY.replace("2 energies", "3 energies"), "announces 3 energies, but has 2"),
        (LIBRARY.replace("8e7", "many"), 'line 13: "many" is not a number'),
        (EXAMPLE + "ripple_filter: {id: R}", "ripple_filter needs wet_mm"),
        ("MATLAB 5.0 MAT-file", "damaged"),
        ("hello", "not a machine file"),
    ],
)
def test_a_wrong_machine_file_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        machine(text)


@needs_shared
def test_our_depth_dose_is_close_to_matrads_monte_carlo():
    matrad = read_machine(read_source(SHARED / "machines" / "matrad-protons.mat", "machine"))
    theirs = pencil_at(
        matrad, min((e.nominal_mev for e in matrad.energies), key=lambda e: abs(e - 150))
    )
    ours = pencil_at(generic_protons(), theirs.energy_mev)
    assert ours.range_mm == pytest.approx(theirs.range_mm, rel=0.015)
    shares = np.array([0.1, 0.4, 0.7])
    a, b = (
        np.interp(shares * p.range_mm, p.depth_mm, p.dose_gy_mm2) / p.particles_per_mu
        for p in (ours, theirs)
    )
    assert a == pytest.approx(b, rel=0.04)
