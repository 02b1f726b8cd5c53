"""Plain ways to write a protocol's keys."""

import re
from typing import Any

PARTICLES = {
    **dict.fromkeys(("proton", "protons"), "proton"),
    **dict.fromkeys(("carbon", "carbons", "carbon-ion", "carbon-ions", "c12", "c-12"), "carbon"),
    **dict.fromkeys(("photon", "photons", "x-ray", "x-rays"), "photon"),
}
_PLAIN_WORDS = {"method": "name", "dose": "engine", "biology": "model", "previous": "dose"}


def hyphenated(value: Any) -> Any:
    return re.sub(r"[\s_]+", "-", value.strip().lower()) if isinstance(value, str) else value


def particle_name(value: Any) -> Any:
    return PARTICLES.get(hyphenated(value), value) if isinstance(value, str) else value


def energy_name(value: Any) -> Any:
    """A linac's, as "6" or "6FFF", from 6, "6 MV", "6X", "X6", "6X-FFF" and the like."""
    typed = re.sub(r"[\s_-]+", "", str(value).upper().replace(",", "."))
    if not (found := re.fullmatch(r"X?(\d{1,2}(?:\.\d{1,3})?)(?:MV|X|MVX)?(FFF|FF)?", typed)):
        raise ValueError('should be a linac\'s energy in MV, as in 6, 15 or "6 FFF".')
    return f"{float(found[1]):g}{'FFF' * (found[2] == 'FFF')}"


def spelled_out(keys: Any) -> Any:
    """With a section for each plain word or angle, and the method that suits the particle."""
    if not isinstance(keys, dict):
        return keys
    keys = dict(keys)
    for section, key in _PLAIN_WORDS.items():
        if isinstance(word := keys.get(section), str):
            keys[section] = {key: word}
        if isinstance(own := keys.get(section), dict) and own.get(key):
            keys[section] = own | {key: hyphenated(own[key])}
    method = keys.get("method") or {}
    is_photon = particle_name(keys.get("particle")) == "photon"
    if is_photon and isinstance(method, dict) and not method.get("name"):
        keys["method"] = method | {"name": "vmat" if keys.get("arcs") else "imrt"}
    beams = [keys["beams"]] if _is_plain(keys.get("beams")) else keys.get("beams")
    if isinstance(beams, list | tuple | range):
        keys["beams"] = [{"gantry": one} if _is_plain(one) else one for one in beams]
    return keys


def _is_plain(value: Any) -> bool:
    return isinstance(value, str | int | float) and not isinstance(value, bool)
