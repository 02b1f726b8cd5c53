"""Keys of a protocol that are each sound, but do not go together."""

from collections.abc import Callable, Collection, Iterator
from typing import Any

from tpsbridge.protocol.biology import CARBON_MODELS
from tpsbridge.protocol.dose_keys import COLLAPSED_CONE, PENCIL_BEAM
from tpsbridge.protocol.goals import parse_goal
from tpsbridge.protocol.keys import Keys
from tpsbridge.protocol.methods import ArcMethod, FullItp, Impt, Imrt, PhotonKeys, Vmat
from tpsbridge.protocol.ntcp import model_named
from tpsbridge.protocol.previous import ADD
from tpsbridge.protocol.sections import Arc, Beam, Spots
from tpsbridge.text.sentences import name_key

MOST_CONTROL_POINTS = 720
_MOST_VMAT_POINTS, _VMAT_STEP = 1500, 6
_STAND_INS = {"particle": "proton", "prescription": {"roi": "-", "dose_gy": 1, "fractions": 1}}


def conflicts(keys: Keys, unknown: Collection[str] = ()) -> list[str]:
    """A sentence for each, short of those that depend on an `unknown` key."""
    return [
        fault
        for check, needed in _CHECKS.items()
        if not any(key in unknown for key in needed.split())
        for fault in check(keys)
    ]


def conflicts_among_sound(keys: dict[str, Any], faulty: set[str]) -> list[str]:
    """A key that is not known may be a slip for any that is absent."""
    sound = {key: value for key, value in keys.items() if key not in faulty}
    absent = Keys.model_fields.keys() - sound.keys() if faulty - Keys.model_fields.keys() else ()
    return conflicts(Keys.model_validate(_STAND_INS | sound), {*faulty, *absent})


def _particle(keys: Keys) -> Iterator[str]:
    if (keys.particle == "photon") != isinstance(keys.method, PhotonKeys):
        yield (
            f"the method {keys.method.name} does not plan the particle {keys.particle}. "
            "Photons take imrt or vmat, and only they do."
        )


def _spots(keys: Keys) -> Iterator[str]:
    aimed: list[Beam | Arc] = [*keys.beams, *keys.arcs]
    if keys.particle != "photon" and any(one.collimator or one.energy for one in aimed):
        yield 'a beam\'s "collimator" and "energy" are for photons.'
    shifted = any(beam.range_shifter not in ("auto", "none") for beam in aimed)
    if keys.particle == "photon" and (keys.spots != Spots() or shifted):
        yield (
            '"spots" and "range_shifter" are for ions. '
            "Photons have method.bixel_mm and method.min_mu."
        )


def _method(keys: Keys) -> Iterator[str]:
    if keys.angle_search and not isinstance(keys.method, Impt | Imrt):
        yield '"angle_search" is for the methods impt and imrt.'
    if keys.method.simulates and keys.dose.engine == PENCIL_BEAM:
        yield (
            "this method optimises on Monte Carlo, so its dose cannot be pencil-beam. Leave "
            "out dose.engine."
        )
    if isinstance(keys.method, Vmat) and keys.dose.engine == PENCIL_BEAM:
        yield "vmat plans with the collapsed cone. Leave out dose.engine."
    if not getattr(keys.method, "dose_bounds", None):
        return
    if keys.dose.is_simulated:
        yield (
            '"dose_bounds" hold in the pencil beam, and a simulated dose would not keep them. '
            "Plan without Monte Carlo, and recalculate the plan with it."
        )
    if keys.normalise:
        yield '"normalise" would move the dose out of its "dose_bounds". Leave out one of the two.'


def _engine(keys: Keys) -> Iterator[str]:
    if keys.particle != "photon" and keys.dose.engine == COLLAPSED_CONE:
        yield f"the collapsed cone computes only photons, not {keys.particle}."
    if keys.particle != "proton" and (keys.method.simulates or keys.dose.is_simulated):
        yield (
            f"Monte Carlo simulates only protons, not {keys.particle}. Leave out the dose "
            "section, and any method that simulates."
        )


def _beams(keys: Keys) -> Iterator[str]:
    method = keys.method
    if keys.previous and keys.previous.beams:
        if keys.beams or keys.arcs:
            yield '"previous.beams" takes the place of "beams" and "arcs". Leave out one of them.'
    elif isinstance(method, ArcMethod | Vmat) != bool(keys.arcs):
        name = "vmat" if keys.particle == "photon" else "arc"
        yield (
            f'"arcs" and "method: {{name: {name}}}" go together. Write an arc like '
            '"arcs: [{start: 90, stop: 0, step: 2, direction: cc}]".'
        )
    elif isinstance(method, Vmat):
        yield from _photon_arcs(keys)
    elif isinstance(method, ArcMethod):
        if (count := sum(len(arc.gantry_angles) for arc in keys.arcs)) > MOST_CONTROL_POINTS:
            yield (
                f"the arcs have {count} control points, and the limit is "
                f"{MOST_CONTROL_POINTS}. Raise their step."
            )
        if keys.beams and not method.pareto_points:
            yield (
                'beside "arcs", "beams" are only for the reference plan of a front. Set '
                "method.pareto_points, or leave them out."
            )
    elif not (keys.beams or (isinstance(method, FullItp) and method.geometry != "beams")):
        yield (
            '"beams" is missing. Write it like "beams: [90, 270]", or use full-itp '
            "with the geometry fan, orbit or random."
        )


def _photon_arcs(keys: Keys) -> Iterator[str]:
    if keys.beams:
        yield 'vmat plans "arcs" alone. Leave out "beams".'
    if (count := sum(len(arc.gantry_angles) for arc in keys.arcs)) > _MOST_VMAT_POINTS:
        yield (
            f"the arcs have {count} control points, and the limit is {_MOST_VMAT_POINTS}. Raise "
            "their step."
        )
    for number, arc in enumerate(keys.arcs, 1):
        to_stop = (180 - arc.start) * (1 if arc.direction == "cw" else -1) % 360
        if arc.step > _VMAT_STEP:
            yield f"arc {number} has steps of {arc.step:g}°, and vmat takes up to {_VMAT_STEP}°."
        if 0 < to_stop < arc.span_deg or arc.span_deg == 360:
            yield (
                f"arc {number} passes 180°, where a linac's gantry stops, or is a whole turn. A "
                'full arc is "{start: 181, stop: 179, step: 2, direction: cw}".'
            )


def _objectives(keys: Keys) -> Iterator[str]:
    if keys.objectives and keys.extra_objectives:
        yield (
            '"extra_objectives" are added to the derived objectives, and "objectives" take their '
            "place. Put them all under one of the two."
        )


def _fractions(keys: Keys) -> Iterator[str]:
    if not (keys.prescription.fractions or (keys.previous and keys.previous.lends_fractions)):
        yield '"prescription.fractions" is missing.'


def _previous(keys: Keys) -> Iterator[str]:
    previous = keys.previous
    is_adding = previous and previous.dose == ADD
    if not is_adding and any(
        o.without_previous for o in (*keys.objectives, *keys.extra_objectives)
    ):
        yield '"without_previous" is for a protocol with "previous: {dose: add}".'
    if previous and previous.spots and (not isinstance(keys.method, Impt) or keys.angle_search):
        yield '"previous.spots" is for the method impt, with no angle search.'
    if not is_adding:
        return
    if keys.normalise:
        yield (
            '"normalise" cannot scale a dose that was already given. With "previous: {dose: add}", '
            "ask for the figure as a goal."
        )
    if getattr(keys.method, "dose_bounds", None):
        yield '"dose_bounds" take no previous dose. With "previous: {dose: add}", write goals.'
    goals = [parse_goal(text, lambda _: 1.0) for text in keys.goals]
    if keys.ntcp or any(one.model or one.equivalence for one in goals):
        yield (
            'EQD2, BED and NTCP take all fractions to be equal, and with "previous: {dose: add}" '
            "the goals are of a sum of courses. Leave them out."
        )


def _biology(keys: Keys) -> Iterator[str]:
    if not (biology := keys.biology):
        return
    if (particle := "carbon" if biology.model in CARBON_MODELS else "proton") != keys.particle:
        yield f"the model {biology.model} is for the particle {particle}, not {keys.particle}."
    if keys.rbe:
        yield '"rbe" is a constant, and "biology" takes its place. Leave out one of the two.'
    if keys.method.simulates:
        yield (
            'a method that optimises on Monte Carlo takes no "biology". Use impt with "dose: '
            'monte-carlo".'
        )
    if isinstance(keys.method, FullItp) and keys.method.export_fraction_plans:
        yield (
            'with "biology" the fraction plans would not add up to their mean plan. Leave out '
            "export_fraction_plans."
        )


def _let(keys: Keys) -> Iterator[str]:
    is_able = keys.particle != "photon" and keys.method.pursues and not keys.method.simulates
    if keys.let_objectives and not is_able:
        yield (
            '"let_objectives" are for impt on the pencil beam, and for arc and full-itp with '
            "their polish."
        )


def _levels(keys: Keys) -> Iterator[str]:
    names = [name_key(one.roi) for one in keys.prescription.every_level]
    for number, level in enumerate(keys.prescription.levels, 1):
        if names[number] in names[:number]:
            yield f'the prescription has two doses for "{level.roi}". Keep one.'
    if names[0] in map(name_key, keys.optional_rois):
        yield f'"{keys.prescription.roi}" is the prescription\'s ROI, so it cannot be optional.'


def _goals(keys: Keys) -> Iterator[str]:
    top_gy = max(one.dose_gy for one in keys.prescription.every_level)
    for text in keys.goals:
        try:
            parse_goal(text, lambda _: top_gy)
        except ValueError as error:
            yield str(error)


def _ntcp(keys: Keys) -> Iterator[str]:
    for section, names in (
        ("ntcp", [one.model for one in keys.ntcp]),
        ("ntcp_models", [one.name for one in keys.ntcp_models]),
    ):
        if len(set(names)) < len(names):
            yield f'"{section}" has one model twice. Keep one.'
    asked = {model: () for text in keys.goals if (model := parse_goal(text, lambda _: 1.0).model)}
    for name, factors in (asked | {one.model: one.factors for one in keys.ntcp}).items():
        try:
            model_named(name, keys.ntcp_models).complication(factors, 1)
        except ValueError as error:
            yield str(error)


# With the keys whose absence would mislead each.
_CHECKS: dict[Callable[[Keys], Iterator[str]], str] = {
    _particle: "particle method",
    _spots: "particle",
    _method: "method",
    _engine: "particle",
    _beams: "method beams arcs previous",
    _fractions: "prescription previous",
    _previous: "method previous",
    _objectives: "",
    _biology: "particle method",
    _let: "particle method",
    _levels: "prescription",
    _goals: "prescription",
    _ntcp: "ntcp_models",
}
