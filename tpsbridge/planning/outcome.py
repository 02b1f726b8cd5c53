"""From a method's solution to a result: each of its plans is exported and judged."""

from collections.abc import Sequence
from typing import Any

from tpsbridge.dicom.write.plans import Heading, Target
from tpsbridge.planning.export import plan_file
from tpsbridge.planning.front import front_result
from tpsbridge.planning.judgement import Delivery, Demands, Judged, judge
from tpsbridge.planning.problem import Posed
from tpsbridge.planning.targets import Targets, planned_targets
from tpsbridge.protocol.schema import goals_of
from tpsbridge.result.folder import FRACTION_PLANS
from tpsbridge.result.model import Result
from tpsbridge.result.verdict import failed_goals
from tpsengine.methods.method import AnySolution
from tpsengine.notes import Caution
from tpsengine.optimisation.cost import cost_and_slopes
from tpsengine.plans.ions import IonPlan
from tpsengine.plans.photons import PhotonPlan

_LABEL_LENGTH = 16


def result_of(posed: Posed, solution: AnySolution) -> Result:
    return _Exporter(posed, solution).result()


class _Exporter:
    def __init__(self, posed: Posed, solution: AnySolution) -> None:
        self._posed, self._solution = posed, solution
        self._notes = [*posed.notes, *solution.assumptions]
        self._label = f"tpsbridge {posed.protocol.method.label}"

    def result(self) -> Result:
        solution = self._solution
        if solution.front:
            return self._front()
        course, files = self._course(solution.plan, self._label), dict[str, bytes]()
        # The fraction plans are what is delivered, so they carry what is wrong with their sum.
        shared = [Caution(f"Over the whole course, {one}") for one in failed_goals(course.summary)]
        parts: Sequence[IonPlan | PhotonPlan] = solution.fraction_plans
        for number, part in enumerate(parts, 1):
            remark = f"This is fraction plan {number} of {len(parts)}."
            one = self._part(part, f"{self._label} {number}", [*shared, remark]).result()
            files |= {f"{FRACTION_PLANS}/{number}/{name}": data for name, data in one.files.items()}
        return Result(files | course.result(solution.costs).files)

    def _front(self) -> Result:
        plans: Sequence[IonPlan | PhotonPlan] = self._solution.front
        points = [self._course(one, f"{self._label} {n}") for n, one in enumerate(plans, 1)]
        reference = None
        if fixed := self._solution.reference:
            remark = "This is the IMPT plan for reference, and no arc."
            reference = self._course(fixed, "tpsbridge IMPT", [remark])
        return front_result(points, reference, self._posed.setting.watch)

    def _course(self, plan: IonPlan | PhotonPlan, label: str, notes: Sequence[str] = ()) -> Judged:
        protocol, target = self._posed.protocol, self._target(plan)
        delivery = self._delivered(plan, label, target)
        demands = Demands(goals_of(protocol), target, self._targets(target), protocol.robustness)
        cost = cost_and_slopes(self._posed.problem.objectives, delivery.dose_gy)[0]
        extras = {
            "optimisation": {"cost": float(f"{cost:.6g}")} | self._solution.figures,
            "protocol": self._keys(),
        }
        return judge(self._posed.setting, delivery, demands, [*self._notes, *notes], extras)

    def _part(self, plan: IonPlan | PhotonPlan, label: str, notes: Sequence[str]) -> Judged:
        """It gives only some of the fractions, so the goals do not hold for it."""
        target = self._target(plan)
        delivery = self._delivered(plan, label, target)
        demands = Demands((), target, self._targets(target))
        return judge(self._posed.setting, delivery, demands, [*self._notes, *notes], {})

    def _delivered(self, plan: IonPlan | PhotonPlan, label: str, target: Target) -> Delivery:
        setting, problem = self._posed.setting, self._posed.problem
        setting.watch("Exporting", 0.0)
        heading = Heading(setting.case, target, label[-_LABEL_LENGTH:], setting.anatomy.boli)
        file = plan_file(heading, problem, plan, self._solution.segment_limits)
        return Delivery(file, file.treatment.final(setting.watch), problem.rbe)

    def _target(self, plan: IonPlan | PhotonPlan) -> Target:
        asked = self._posed.protocol.prescription
        return Target(asked.roi, asked.dose_gy * plan.fractions / asked.fractions)

    def _targets(self, target: Target) -> Targets:
        posed = self._posed
        return Targets(planned_targets(posed.protocol, posed.setting.anatomy), target.dose_gy)

    def _keys(self) -> dict[str, Any]:
        """The protocol as it was used."""
        keys = self._posed.protocol.model_dump(mode="json", exclude_none=True)
        keys["method"] |= self._solution.options
        origins = self._posed.setting.equipment.origins
        return keys | {key: origin["name"] for key, origin in origins.items()}
