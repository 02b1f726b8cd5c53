"""How an ion beam names its particle."""

from pydicom.dataset import Dataset

from tpsbridge.dicom.values import text
from tpsengine.machines.particles import IONS, PROTON, Particle


def radiation_attributes(particle: Particle) -> dict[str, object]:
    if particle == PROTON:
        return {"RadiationType": "PROTON"}
    return {
        "RadiationType": "ION",
        "RadiationMassNumber": particle.mass_number,
        "RadiationAtomicNumber": particle.charge,
        "RadiationChargeState": particle.charge,
    }


def beam_particle(beam: Dataset) -> Particle | None:
    """None if it is none that the engine knows."""
    for particle in IONS.values():
        wanted = radiation_attributes(particle).items()
        if all(text(beam, keyword) == str(value) for keyword, value in wanted):
            return particle
    return None
