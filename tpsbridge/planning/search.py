"""From a posed problem to a method's solution."""

from tpsbridge.planning.problem import Posed
from tpsbridge.protocol.angle_search import AngleSearch
from tpsbridge.protocol.methods import Imrt, IonKeys, PhotonKeys
from tpsengine.methods.angles.search import IonAngles, PhotonAngles
from tpsengine.methods.angles.trials import Search
from tpsengine.methods.head_first import solve_ions, solve_photons
from tpsengine.methods.method import AnySolution
from tpsengine.methods.problem import IonProblem, PhotonProblem


def solve(posed: Posed) -> AnySolution:
    problem, keys, angles = posed.problem, posed.protocol.method, posed.protocol.angle_search
    watch = posed.setting.watch
    match problem, keys:
        case IonProblem(), IonKeys() if angles:
            return solve_ions(IonAngles(keys.build(), _search(angles)), problem, watch)
        case IonProblem(), IonKeys():
            return solve_ions(keys.build(), problem, watch)
        case PhotonProblem(), Imrt() if angles:
            return solve_photons(PhotonAngles(keys.build(), _search(angles)), problem, watch)
        case PhotonProblem(), PhotonKeys():
            return solve_photons(keys.build(), problem, watch)
    raise TypeError("The method is not for this kind of problem.")


def _search(asked: AngleSearch) -> Search:
    sectors = tuple((one.start, one.stop) for one in asked.forbidden)
    return Search(asked.iterations, asked.variant, asked.starts, sectors)
