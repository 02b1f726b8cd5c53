"""Step-and-shoot photon IMRT. docs/photons.md describes the method."""
