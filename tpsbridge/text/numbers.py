"""Numbers as people type them: with a decimal comma, or a unit."""

import re

_TYPED = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d{1,3})?)\s*(.*)", re.IGNORECASE)
# By the end of a key: the units that may follow its number, and what they are worth.
_UNITS: dict[str, dict[str, float]] = {
    "_gy": {
        "gy": 1,
        "gye": 1,
        "gy(rbe)": 1,
        "gyrbe": 1,
        "cgy": 0.01,
        "cgye": 0.01,
        "cgy(rbe)": 0.01,
    },
    "_mm": {"mm": 1, "cm": 10},
    "_mev": {"mev": 1, "mev/u": 1},
    "_percent": {"%": 1},
    "_s": {"s": 1, "min": 60},
    "hu": {"hu": 1},
    "_g_cc": {"g/cc": 1, "g/cm3": 1, "g/cm³": 1},
    "fractions": {"fx": 1},
    "_cm2": {"cm2": 1, "cm²": 1, "mm2": 0.01, "mm²": 0.01},
    "_mu": {"mu": 1},
    **{end: {"°": 1, "deg": 1} for end in ("gantry", "couch", "_deg", "start", "stop", "step")},
}


def with_point(number: str, unit: str = "") -> str:
    """Raises ValueError if its comma may as well mark thousands."""
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", number):
        raise ValueError(
            f"the comma in {number} may mark thousands or decimals. Leave it out or use a point."
        )
    if unit.casefold().startswith("cgy") and re.fullmatch(r"[1-9]\d?\.\d{3}", number):
        raise ValueError(f"the point in {number} {unit} may mark thousands. Leave it out.")
    return number.replace(",", ".")


def typed_number(text: str, key: str) -> str:
    """In the key's own unit. Text that is no such number comes back unchanged."""
    if key.startswith("protons"):
        return _count(text.strip())
    if not (match := _TYPED.fullmatch(text.strip())):
        return text
    if not match[2]:
        return with_point(match[1])
    units = next(
        (own for end, own in _UNITS.items() if key.endswith(end) and "_per_" not in key), {}
    )
    worth = units.get("".join(match[2].split()).casefold())
    return f"{float(with_point(match[1], match[2])) * worth:.12g}" if worth else text


def _count(text: str) -> str:
    """A large whole number, in groups of three digits or with an exponent."""
    if re.fullmatch(r"[1-9]\d{0,2}([,.' _\u00a0\u202f]\d{3})+", text):
        return re.sub(r"\D", "", text)
    if re.fullmatch(r"\d{1,12}([.,]\d{1,12})?e\+?\d{1,2}", text, re.IGNORECASE):
        return f"{float(text.replace(',', '.')):.3f}"
    return text
