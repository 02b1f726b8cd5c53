"""The options of the commands that work on cases and machines."""

from argparse import ArgumentParser, ArgumentTypeError
from typing import Any

from tpsbridge.protocol.spellings import particle_name
from tpsengine.machines.particles import PARTICLES


def add_case(parser: ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help="a folder, searched at any depth, or a zip")


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def add_protocol(parser: ArgumentParser) -> None:
    parser.add_argument("--protocol", required=True, metavar="FILE", help="what to plan, as YAML")


def add_titles(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--plan-label", metavar="TEXT", help="up to 16 characters (default: the method and a code)")
    add("--plan-name", metavar="TEXT", help="up to 64 characters")


def add_out(parser: ArgumentParser, choice: Any = None) -> None:
    (choice or parser).add_argument(
        "--out", required=not choice, metavar="DIR", help="a new or empty folder"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result in DIR")


def add_out_or_detach(parser: ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group(required=True)
    choice.add_argument("--detach", action="store_true", help="print the job's ID, and do not wait")
    add_out(parser, choice)


def _count(text: str) -> int:
    """Such as 5000000 or 5e6."""
    try:
        if (number := float(text)).is_integer():
            return int(number)
    except ValueError:
        pass
    raise ArgumentTypeError(f"should be a whole number such as 5000000 or 5e6, not {text!r}")


def add_dose(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--plan", required=True, metavar="RP.dcm", help="an RT Plan or RT Ion Plan")
    add("--machine", required=True, metavar="M", help="a built-in name, or a machine file")
    add("--ct-calibration", default="generic", metavar="C", help="generic (default), or a table")
    add(
        "--engine",
        choices=["pencil-beam", "monte-carlo", "collapsed-cone"],
        help="default: collapsed-cone for photons, else pencil-beam",
    )
    add("--protons", type=_count, metavar="N", help="Monte Carlo: stop at so many")
    add(
        "--uncertainty-percent",
        type=float,
        metavar="P",
        help="Monte Carlo: or at this (default: 1)",
    )
    add("--seed", type=int, metavar="N", help="Monte Carlo: default: 0")
    add("--setup-mm", type=float, metavar="MM", help="evaluate robustness against such shifts")
    add("--range-percent", type=float, metavar="P", help="and against such range errors")
    add("--grid-mm", type=float, metavar="MM", help="default: 2.5")
    add("--rbe", type=float, help="a constant (default: 1.1 for protons, else 1)")
    add("--outline", metavar="ROI", help="the external contour, if it is ambiguous")
    add("--protocol", metavar="FILE", help="take its goals, overrides, dose, robustness and more")


def add_evaluate(parser: ArgumentParser) -> None:
    parser.add_argument(
        "structures", metavar="STRUCTURES", help="a case, or one RTSTRUCT or SEG file"
    )
    parser.add_argument(
        "--dose",
        action="append",
        required=True,
        metavar="RD.dcm",
        help="an RT Dose; repeat it for a sum",
    )
    parser.add_argument("--protocol", metavar="FILE", help="judge the dose by its goals")
    add = parser.add_argument
    add(
        "--metric",
        action="append",
        default=[],
        dest="metrics",
        metavar="M",
        help="also give this for every ROI, as D2cc, V20Gy[cc] or 'EQD2(3) Dmean'; may be repeated",
    )
    add("--target", metavar="ROI", help="give its conformity (default: the protocol's)")
    add("--prescription-gy", type=float, metavar="GY", help="its dose (default: the protocol's)")
    add("--fractions", type=int, metavar="N", help="for an EQD2 or a BED (default: the protocol's)")


def add_front(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--points", type=int, metavar="N", help="the most plans, 2 or more (default: 16)"
    )
    parser.add_argument("--time-limit-s", type=float, metavar="S", help="for the search")


def add_compare(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("reference", metavar="REFERENCE", help="an RT Dose, an output folder or a batch's folder")
    add("dose", metavar="DOSE", nargs="+", help="one or more to hold against it")
    add("--structures", metavar="STRUCTURES", help="a case or one file, for DVHs and the CT")
    add("--protocol", metavar="FILE", help="for its goals, aliases, regions and NTCP models")
    add(
        "--name",
        action="append",
        default=[],
        dest="names",
        metavar="NAME",
        help="once for each plan, the reference first",
    )
    add("--out", metavar="DIR", help="a new or empty folder, for a page and a table")
    add("--overwrite", action="store_true", help="replace an earlier comparison in DIR")
    add("--percent", type=float, default=3.0, help="of the reference's maximum dose (default: 3)")
    add("--mm", type=float, default=3.0, help="distance to agreement (default: 3)")
    add(
        "--threshold-percent",
        type=float,
        default=10.0,
        metavar="PERCENT",
        help="lower doses are not judged (default: 10)",
    )
    add("--local", action="store_true", help="take --percent of each voxel's own dose")


def add_file(parser: ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", help="default: standard output")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE")


def add_init(parser: ArgumentParser) -> None:
    parser.add_argument("--target", metavar="ROI", help="default: the likeliest by type and name")
    parser.add_argument(
        "--particle",
        type=particle_name,
        choices=PARTICLES,
        default="proton",
        help="default: proton",
    )
    parser.add_argument("--outline", metavar="ROI", help="the external contour, if it is ambiguous")


def add_format(parser: ArgumentParser) -> None:
    parser.add_argument(
        "format", nargs="?", choices=["protocol", "machine", "linac"], default="protocol"
    )


def add_machine(parser: ArgumentParser) -> None:
    parser.add_argument("machine", metavar="M", help="a built-in name, or a machine file")
    parser.add_argument("--particle", choices=PARTICLES, help="of a built-in one (default: proton)")


def add_build(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--name", required=True, help="as the planning system knows it")
    add("--particle", choices=PARTICLES, help="default: proton, or photon with --profiles")
    add("--depth-doses", required=True, metavar="CSV", help="in water; integrated for ions")
    add = parser.add_argument_group("ions").add_argument
    add("--spots", metavar="CSV", help="spot sizes in air")
    add(
        "--source-distances-mm",
        nargs=2,
        metavar=("X", "Y"),
        help="from the virtual sources to the isocentre",
    )
    add("--absolute", action="store_true", help="the depth doses are in Gy mm² per MU")
    add("--continuous", action="store_true", help="it delivers energies between the measured ones")
    add = parser.add_argument_group("photons").add_argument
    add("--profiles", metavar="CSV", help="across square fields, in water")
    add("--output-factors", metavar="CSV", help="of square fields, in water")
    add("--energy", metavar="MV", help='as 6 or "6FFF"')
    add("--base", metavar="M", help="a linac's file, whose collimator and other energies are kept")
    add("--detector-mm", type=float, metavar="MM", help="its width in the profiles (default: 0)")


def add_batch(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("patients", metavar="PARENT_OR_MANIFEST", help="a folder of cases, or a CSV manifest")
    add("--out", required=True, metavar="DIR", help="a new or empty folder, or this batch's")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster (default: this machine)")
    add("--workers", type=int, metavar="N", help="patients at once on this machine (default: 1)")
