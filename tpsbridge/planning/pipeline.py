"""From a case and a protocol to a plan, its dose and its report."""

from io import BytesIO

from tpsbridge.arguments import require_type
from tpsbridge.dicom.case import Case
from tpsbridge.dicom.check import plan_faults
from tpsbridge.dicom.identity import encode
from tpsbridge.dicom.read_plan import read_ion_plan
from tpsbridge.dicom.values import read_dataset
from tpsbridge.dicom.write_plan import Target, ion_plan_dataset
from tpsbridge.planning.anatomy import build_anatomy
from tpsbridge.planning.outcome import Delivery, outcome, refuse_faults
from tpsbridge.planning.posing import pose
from tpsbridge.planning.result import FRACTION_PLANS, Result
from tpsbridge.planning.stopwatch import Stopwatch
from tpsbridge.protocol.equipment import load_equipment, on_disk
from tpsbridge.protocol.schema import Protocol, goals_of
from tpsbridge.protocol.sources import Choice
from tpsengine.arrays import FloatArray
from tpsengine.objectives.cost import cost_and_slopes
from tpsengine.parallel import computing
from tpsengine.plan import Plan
from tpsengine.progress import Progress
from tpsengine.solvers import METHODS


def plan(case: Case, protocol: Protocol, *, progress: Progress | None = None) -> Result:
    """Optimise a plan and compute its dose. `progress(stage, share_done)` is called as it goes."""
    require_type(case, Case, "read_case(path)")
    require_type(protocol, Protocol, "Protocol.read(path)")
    return plan_with(case, protocol, *on_disk(protocol.machine, protocol.ct_calibration), progress)


def plan_with(
    case: Case,
    protocol: Protocol,
    machine_choice: Choice,
    calibration: Choice,
    progress: Progress | None,
) -> Result:
    """`plan`, with the machine and calibration that the caller found for the protocol."""
    watch = Stopwatch(progress, case.reading_s)
    with computing(watch.compiling):
        watch("Preparing", 0.0)
        equipment = load_equipment(protocol.particle, machine_choice, calibration)
        anatomy = build_anatomy(
            case, equipment.calibration, protocol.outline, protocol.grid_mm, protocol
        )
        goals = goals_of(protocol)
        used, problem, notes = pose(case, protocol, goals, equipment, anatomy)

        options = used.method.model_dump(exclude={"name"})
        solution = METHODS[used.method.name](problem, watch, **options)

        machine, prescription = equipment.machine, used.prescription
        label = f"tpsbridge {used.method.name.removeprefix('full-').upper()}"

        def export(one: Plan, name: str) -> tuple[Delivery, FloatArray]:
            watch("Exporting", 0.0)
            share_gy = prescription.dose_gy * one.fractions / prescription.fractions
            target = Target(anatomy.find(prescription.roi).name, share_gy)
            data = encode(ion_plan_dataset(case, one, machine, target, name, anatomy.boli))
            # From here on only the file counts, so the dose is that of the plan as exported.
            dataset = read_dataset(BytesIO(data), pixels=False)
            refuse_faults(plan_faults(dataset, machine, problem.spots.min_mu))
            exported = read_ion_plan(dataset, machine, case.patient_position).plan
            dose = problem.engine.dose_gy(exported, watch) * problem.rbe
            return Delivery(data, dataset, exported, problem.engine, problem.rbe, target), dose

        notes += solution.assumptions
        files: dict[str, bytes] = {}
        for number, part in enumerate(solution.fraction_plans, 1):
            own = [*notes, f"This is fraction plan {number} of {len(solution.fraction_plans)}."]
            one = outcome(
                case, anatomy, equipment, *export(part, f"{label} {number}"), [], own, {}, watch
            )
            files |= {f"{FRACTION_PLANS}/{number}/{name}": data for name, data in one.files.items()}

        delivery, dose = export(solution.plan, label)
        keys = used.model_dump(mode="json", exclude_none=True)
        keys["method"] |= solution.options
        cost = float(f"{cost_and_slopes(problem.objectives, dose)[0]:.6g}")
        extras = {
            "optimisation": {"cost": cost} | solution.figures,
            "protocol": keys | {key: origin["name"] for key, origin in equipment.origins.items()},
        }
        whole = outcome(
            case, anatomy, equipment, delivery, dose, goals, notes, extras, watch, solution.costs
        )
        return Result(files | whole.files)
