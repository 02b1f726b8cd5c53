"""From a case and a protocol to a plan, its dose and its report."""

from collections.abc import Sequence

from tpsbridge.arguments import require_type
from tpsbridge.case.anatomy import build_anatomy
from tpsbridge.case.model import Case
from tpsbridge.dicom.write.plans import Target
from tpsbridge.equipment.catalogue import load_equipment, on_disk
from tpsbridge.planning.export import plan_file, read_plan
from tpsbridge.planning.front import front_result
from tpsbridge.planning.judgement import Delivery, Judged, judge
from tpsbridge.planning.problem import effort_of, pose
from tpsbridge.planning.stopwatch import Stopwatch
from tpsbridge.planning.targets import Targets, planned_targets
from tpsbridge.protocol.schema import Protocol, for_front, goals_of
from tpsbridge.result.folder import FRACTION_PLANS
from tpsbridge.result.model import Result
from tpsbridge.result.verdict import failed_goals
from tpsbridge.text.sources import Choice
from tpsengine.dose.final import FinalDose
from tpsengine.methods import METHODS
from tpsengine.methods.angles.search import Search, search_angles
from tpsengine.methods.head_first import as_head_first, in_gantry_axes
from tpsengine.notes import Caution
from tpsengine.optimisation.cost import cost_and_slopes
from tpsengine.parallel import computing
from tpsengine.plans.ions import IonPlan
from tpsengine.plans.photons import PhotonPlan
from tpsengine.progress import Progress

_LABELS = {"full-itp": "ITP", "beamlet-free": "BF"}  # a plan's label has 16 characters


def plan(case: Case, protocol: Protocol, *, progress: Progress | None = None) -> Result:
    """Optimise a plan and compute its dose. `progress(stage, share_done)` is called as it goes."""
    require_type(case, Case, "read_case(path)")
    require_type(protocol, Protocol, "Protocol.read(path)")
    return plan_with(case, protocol, *on_disk(protocol.machine, protocol.ct_calibration), progress)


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
    machine_choice: Choice,
    calibration: Choice,
    progress: Progress | None,
) -> Result:
    """`plan`, with the machine and calibration that the caller found for the protocol."""
    case.require_structures()
    watch = Stopwatch(progress, case.reading_s)
    with computing(watch.compiling):
        watch("Preparing", 0.0)
        equipment = load_equipment(protocol.particle, machine_choice, calibration)
        anatomy = build_anatomy(
            case, equipment.calibration, protocol.outline, protocol.grid_mm, protocol
        )
        goals = goals_of(protocol)
        used, problem, notes = pose(case, protocol, goals, equipment, anatomy)

        options = used.method.model_dump(exclude={"name", "dose_bounds"})
        solve, effort = METHODS[used.method.name], effort_of(used.dose, used.seed)
        if asked := used.angle_search:
            sectors = tuple((one.start, one.stop) for one in asked.forbidden)
            search = Search(asked.iterations, asked.variant, asked.starts, sectors)
            found = search_angles(as_head_first(problem), search, solve, options, effort, watch)
        else:
            found = solve(as_head_first(problem), watch, **options)
        solution = in_gantry_axes(found)

        machine, prescription = equipment.machine, used.prescription
        label = f"tpsbridge {_LABELS.get(used.method.name, used.method.name.upper())}"
        notes += solution.assumptions
        keys = used.model_dump(mode="json", exclude_none=True)
        keys["method"] |= solution.options
        keys |= {key: origin["name"] for key, origin in equipment.origins.items()}

        def export(
            one: IonPlan | PhotonPlan, name: str, remarks: Sequence[str] = (), *, whole: bool = True
        ) -> Judged:
            """A plan that is not `whole` gives only a part of the course."""
            watch("Exporting", 0.0)
            share_gy = prescription.dose_gy * one.fractions / prescription.fractions
            target = Target(anatomy.find(prescription.roi).name, share_gy)
            data, dataset = plan_file(
                case, problem, one, keys["method"], target, name, anatomy.boli
            )
            # From here on only the file counts, so the dose is that of the plan as exported.
            exported = read_plan(dataset, machine, case.patient_position).plan
            errors = used.robustness if whole else None
            final = FinalDose([problem.engine] * len(exported.beams), exported, effort)
            dose, simulated = final.nominal(watch)
            dose = dose * problem.rbe
            targets = Targets(planned_targets(used, anatomy), share_gy)
            delivery = Delivery(data, dataset, final, problem.rbe, target, errors, targets)
            cost = float(f"{cost_and_slopes(problem.objectives, dose)[0]:.6g}")
            extras = (
                {"optimisation": {"cost": cost} | solution.figures, "protocol": keys}
                if whole
                else {}
            )
            return judge(
                case,
                anatomy,
                equipment,
                delivery,
                dose,
                simulated,
                goals * whole,
                [*notes, *remarks],
                extras,
                watch,
            )

        if solution.front:
            points = [export(one, f"{label} {n}"[-16:]) for n, one in enumerate(solution.front, 1)]
            remark = "This is the IMPT plan for reference, and no arc."
            reference = (
                export(solution.reference, "tpsbridge IMPT", [remark])
                if solution.reference
                else None
            )
            return front_result(points, reference, watch)
        course, files = export(solution.plan, label), dict[str, bytes]()
        # The fraction plans are what is delivered, so they carry what is wrong with their sum.
        shared = [Caution(f"Over the whole course, {one}") for one in failed_goals(course.summary)]
        for number, part in enumerate(solution.fraction_plans, 1):
            remark = f"This is fraction plan {number} of {len(solution.fraction_plans)}."
            one = export(part, f"{label} {number}", [*shared, remark], whole=False).result()
            files |= {f"{FRACTION_PLANS}/{number}/{name}": data for name, data in one.files.items()}
        return Result(files | course.result(solution.costs).files)
