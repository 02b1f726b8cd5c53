"""From a case and a protocol to a plan, its dose and its report."""

from collections.abc import Sequence

from tpsbridge.arguments import require_type
from tpsbridge.case.anatomy import build_anatomy
from tpsbridge.case.model import Case
from tpsbridge.equipment.catalogue import load_equipment, on_disk
from tpsbridge.planning.outcome import result_of
from tpsbridge.planning.own_objectives import CustomObjective
from tpsbridge.planning.previous.earlier import recalled
from tpsbridge.planning.problem import pose
from tpsbridge.planning.search import solve
from tpsbridge.planning.setting import Setting
from tpsbridge.planning.stopwatch import Stopwatch
from tpsbridge.protocol.schema import Protocol, for_front
from tpsbridge.result.model import Result
from tpsbridge.text.sources import Choice
from tpsengine.parallel import computing
from tpsengine.progress import Progress


def plan(
    case: Case,
    protocol: Protocol,
    *,
    objectives: Sequence[CustomObjective] = (),
    progress: Progress | None = None,
) -> Result:
    """Optimise a plan and compute its dose. `progress(stage, share_done)` is called as it goes.

    `objectives` are added to those of the protocol.
    """
    require_type(case, Case, "read_case(path)")
    require_type(protocol, Protocol, "Protocol.read(path)")
    objectives = [objectives] if isinstance(objectives, CustomObjective) else list(objectives)
    for one in objectives:
        require_type(one, CustomObjective, "CustomObjective(roi, function)")
    choices = on_disk(protocol.machine, protocol.ct_calibration)
    return plan_with(case, protocol, *choices, progress, objectives)


def pareto(
    case: Case,
    protocol: Protocol,
    *,
    points: int | None = None,
    time_limit_s: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """`plan` an arc for a front of up to `points` trade-offs between dose and irradiation time.

    A `KeyboardInterrupt` during the search ends it, and the front so far is returned.
    """
    return plan(case, for_front(protocol, points, time_limit_s), progress=progress)


def plan_with(
    case: Case,
    protocol: Protocol,
    machine: Choice,
    calibration: Choice,
    progress: Progress | None,
    objectives: Sequence[CustomObjective] = (),
) -> Result:
    """`plan`, with the machine and calibration that the caller found for the protocol."""
    watch = Stopwatch(progress, case.reading_s)
    with computing(watch.compiling):
        posed = pose(set_up(case, protocol, machine, calibration, watch), objectives)
        return result_of(posed, solve(posed))


def set_up(
    case: Case, protocol: Protocol, machine: Choice, calibration: Choice, watch: Stopwatch
) -> Setting:
    case.require_structures()
    watch("Preparing", 0.0)
    equipment = load_equipment(protocol.particle, machine, calibration)
    protocol, earlier = recalled(case, protocol, equipment.machine)
    anatomy = build_anatomy(
        case, equipment.calibration, protocol.outline, protocol.grid_mm, protocol
    )
    return Setting(case, equipment, anatomy, watch, earlier)
