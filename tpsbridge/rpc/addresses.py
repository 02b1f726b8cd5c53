"""HOST:PORT."""

import ipaddress
import re

from tpsengine.errors import InputError

DEFAULT_ADDRESS = "127.0.0.1:50051"


def split_address(address: str) -> tuple[str, int]:
    match = re.fullmatch(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+):([0-9]{1,5})", address.strip())
    if not match or int(match[2]) > 65535:
        raise InputError(
            f'"{address}" is not an address. Write HOST:PORT, as in {DEFAULT_ADDRESS}.'
        )
    return match[1], int(match[2])


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"
