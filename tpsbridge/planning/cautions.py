"""What a physicist should hear about a case or a result, though it is no error."""

from collections.abc import Iterator

from tpsbridge.protocol.dose_keys import PENCIL_BEAM
from tpsbridge.text.sentences import listed
from tpsengine.dose.engine import Statistics
from tpsengine.dose.paths import beam_paths
from tpsengine.dose.treatment import AnyTreatment
from tpsengine.evaluation.dvh import Dvh
from tpsengine.geometry.grid import Volume
from tpsengine.machines.linacs.model import Linac
from tpsengine.machines.particles import PROTON
from tpsengine.notes import Caution
from tpsengine.patient.model import Patient
from tpsengine.plans.ions import Beam, IonPlan
from tpsengine.plans.photons import PhotonBeam
from tpsengine.plans.timing import delivery_time

_IGNORED_MM = 3.0
_NOISY = 0.02
_LUNG_SHARE = 0.1  # of a beam


def about_beams(ct: Volume, patient: Patient, treatment: AnyTreatment) -> list[str]:
    machine, plan = treatment.engine.machine, treatment.plan
    names = map(_name, plan.beams)
    paths = dict(zip(names, beam_paths(patient, ct, machine, plan), strict=True))
    blind = treatment.engine.name == PENCIL_BEAM  # to what lies beside a ray
    rays, depth, effect = (
        ("Rays", "depth", "their dose is too high")
        if isinstance(machine, Linac)
        else ("Spots", "range", "their range is that much too long")
    )
    remedy = (
        'Recalculate with the engine "monte-carlo".'
        if machine.particle == PROTON
        else 'Recalculate with the engine "collapsed-cone".'
        if isinstance(machine, Linac) and machine.has_heads
        else "Check it with another program."
    )
    found = [
        *listed(
            (name for name, path in paths.items() if path.lung > _LUNG_SHARE and blind),
            f"{rays} from {{}} pass through lung, or matter as light. The pencil beam's dose in "
            f"and behind it can be wrong by 10 % or more. {remedy}",
        ),
        *listed(
            (name for name, path in paths.items() if path.cut_off),
            f"{rays} from {{}} enter through the edge of the CT or a cut end of the external "
            f"contour. The tissue beyond it is missing from their {depth}.",
        ),
        *listed(
            (
                f"{name} ({p.ignored_mm:.0f} mm)"
                for name, p in paths.items()
                if p.ignored_mm > _IGNORED_MM
            ),
            f"{rays} from {{}} cross about that much water-equivalent matter outside the external "
            f"contour, which was taken as air. If it is there in treatment, {effect}.",
        ),
        *listed(
            (
                f"{name} ({p.metal:.1%} of its MU, near {tuple(map(round, p.metal_mm))} mm)"
                for name, p in paths.items()
                if p.metal
            ),
            "Spots from {} cross metal, or matter as dense. Their range and the dose behind it "
            "are uncertain.",
        ),
        *listed(
            (name for name, path in paths.items() if path.missing > 0.5),
            f"Most {rays.lower()} from {{}} miss the patient.",
        ),
    ]
    return list(map(Caution, found))


def _name(beam: Beam | PhotonBeam) -> str:
    arc = "the arc that starts at " if isinstance(beam, PhotonBeam) and beam.is_arc else ""
    return f"{arc}gantry {beam.aim.gantry_deg:g}°/couch {beam.aim.couch_deg:g}°"


def about_target(name: str, dvh: Dvh, prescribed_gy: float, top_gy: float) -> Iterator[str]:
    """Goals are optional, so a plan that is plainly off must not pass in silence.

    The ROI may hold a higher level, of `top_gy`.
    """
    cold, middle, hot = (dvh.dose_gy(percent) for percent in (95, 50, 2))
    if (
        cold < 0.9 * prescribed_gy
        or not 0.93 * prescribed_gy <= middle <= 1.07 * top_gy
        or hot > 1.25 * top_gy
    ):
        yield Caution(
            f'"{name}" is far from its prescription of {prescribed_gy:g} Gy: D95 is {cold:.1f}, '
            f"D50 {middle:.1f} and D2 {hot:.1f} Gy."
        )


def about_prescription(dose_gy: float, fractions: int) -> Iterator[str]:
    if fractions > 1 and not 0.5 <= dose_gy / fractions <= 35:
        yield Caution(
            f"Each fraction gives {dose_gy / fractions:.3g} Gy. dose_gy is for the whole course."
        )


def about_time(treatment: AnyTreatment, limit_s: float | None) -> Iterator[str]:
    """A method keeps its limit, but a large normalisation or a fraction plan may pass it."""
    plan, machine = treatment.plan, treatment.engine.machine
    if not limit_s or not isinstance(plan, IonPlan) or isinstance(machine, Linac):
        return
    if (total_s := round(delivery_time(plan, machine).total_s, 1)) > limit_s:
        yield Caution(f"Delivery takes {total_s:g} s, and max_delivery_s is {limit_s:g}.")


def about_noise(statistics: Statistics) -> list[str]:
    wanted, found = statistics.wanted_uncertainty, statistics.uncertainty
    if found <= (wanted or _NOISY):
        return []
    short = f", short of the {100 * wanted:g} % wanted" if wanted else ""
    return [
        Caution(
            f"{statistics.protons:,} protons leave an uncertainty of {100 * found:.2g} %{short}. "
            "Noise makes the maximum and minimum doses look worse than they are."
        )
    ]
