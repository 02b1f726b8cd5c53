"""Plan an exported case from a planning system's console: Python 3.6, standard library only.

    python tps_console.py EXPORTED_FOLDER PROTOCOL OUT_FOLDER [OPTION ...]

The options are those of `tpsbridge submit`, such as --server and --token-file. The command itself
comes from the small client install (docs/hosts.md), which has its own, newer Python. Name it in
the variable TPSBRIDGE if it is not on the PATH.
"""

import json
import os
import subprocess
import sys


class PlanningError(Exception):
    """Nothing was written. The message names the cause."""


def plan(case: str, protocol: str, out: str, *options: str) -> dict:
    """Gives summary.json. Import RP.dcm and RD.dcm from `out`, after any RS.dcm."""
    command = [os.environ.get("TPSBRIDGE", "tpsbridge"), "submit", case]
    command += ["--protocol", protocol, "--out", out, *options]
    # A console's own Python settings would mislead the command's Python.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=dict(environment, PYTHONIOENCODING="utf-8"),
        )
    except OSError as error:
        raise PlanningError(f"{command[0]} cannot be run: {error.strerror}.") from None
    if done.returncode not in (0, 3):  # 3: there is a plan, but a goal failed
        said = done.stderr.decode("utf-8", "replace")
        raise PlanningError(said.rpartition("Error: ")[2].strip())
    with open(os.path.join(out, "summary.json"), encoding="utf-8") as file:
        return json.load(file)


def main() -> int:
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    try:
        summary = plan(*sys.argv[1:])
    except PlanningError as error:
        sys.exit(str(error))
    robustness = summary.get("robustness", {})
    goals = robustness["goals"] if robustness.get("optimised") else summary["goals"]
    lines = ["WARNING: " + warning for warning in summary.get("warnings", [])]
    lines += [("met: " if goal["met"] else "FAILED: ") + goal["goal"] for goal in goals]
    for line in lines:  # old consoles take only ASCII
        print(line.encode("ascii", "replace").decode())
    return 0 if summary["goals_met"] else 3


if __name__ == "__main__":
    sys.exit(main())
