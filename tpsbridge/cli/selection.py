"""The options that pick among the objects of a case."""

from argparse import ArgumentParser, Namespace
from typing import Any

from tpsbridge.dicom.selection import Selection


def add_structure_choice(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--structure-set", metavar="NAME", help="label or UID, if there are several")
    add(
        "--accept-other-frame",
        action="store_true",
        help="take coordinates of another frame of reference as they stand",
    )


def add_case_choice(parser: ArgumentParser) -> None:
    add_structure_choice(parser)
    parser.add_argument(
        "--ct-series", metavar="NAME", help="UID, number or description, if there are several"
    )
    add = parser.add_argument
    add("--register", metavar="PLANNING_CASE", help="CASE is a repeat CT: register it to this one")
    add("--registration", metavar="FILE", help="a DICOM Spatial Registration of the two CTs")


def selection_keys(options: Namespace) -> dict[str, Any]:
    names = *vars(Selection()), "register", "registration"
    return {key: value for key, value in vars(options).items() if key in names}
