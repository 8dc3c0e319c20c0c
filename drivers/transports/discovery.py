"""What is plugged in."""

import warnings
from contextlib import suppress


def list_addresses() -> list[tuple[str, str]]:
    """Serial ports and VISA resources, as (address, description). VISA may search the local network."""
    from serial.tools.list_ports import comports

    from lockfeed.drivers.transports.visa_port import resource_manager

    found = [(port.device, port.description) for port in sorted(comports(), key=lambda port: port.device)]
    # Where VISA finds nothing, or lacks a library for some bus, it raises; the ports are still worth having.
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        names = resource_manager("auto").list_resources()
        found += [(name, "VISA") for name in sorted(names) if not name.upper().startswith("ASRL")]
    return found
