"""The particles that the engine knows."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Particle:
    """A fully stripped nucleus, or a photon."""

    name: str
    mass_number: int
    charge: int
    mass_mev: float


PROTON = Particle("proton", 1, 1, 938.272)
CARBON = Particle("carbon", 12, 6, 11174.863)
PHOTON = Particle("photon", 0, 0, 0.0)
IONS = {particle.name: particle for particle in (PROTON, CARBON)}
PARTICLES = IONS | {PHOTON.name: PHOTON}
