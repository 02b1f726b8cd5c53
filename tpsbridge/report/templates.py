"""Pages from templates, with every value escaped."""

import base64
import hashlib
from importlib.resources import files

import jinja2

from tpsbridge.result.pairs import goal_lines, ntcp_lines

_SCRIPTS = "volumes.js", "drawing.js", "beams.js", "viewer.js"  # joined into one module
_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader("tpsbridge.report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.globals.update(goal_lines=goal_lines, ntcp_lines=ntcp_lines)


def render(template: str, **values: object) -> bytes:
    return _ENVIRONMENT.get_template(template).render(values).encode(errors="replace")


def viewer_script() -> dict[str, str]:
    """A page's `script`, and the `script_hash` by which its policy lets that run."""
    script = "\n".join((files("tpsbridge.report") / name).read_text("utf-8") for name in _SCRIPTS)
    digest = hashlib.sha256(script.encode()).digest()
    return {"script": script, "script_hash": base64.b64encode(digest).decode()}


def css_text(text: str) -> str:
    """Every character is escaped, since HTML's escapes do not hold in a style sheet."""
    return "".join(f"\\{ord(letter):06x}" for letter in text)
