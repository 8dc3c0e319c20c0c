import gc
import os
import subprocess
import sys
import time
import tracemalloc
from collections import defaultdict
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, settings

from lockfeed.drivers.transports.link import Link, NoReplyError
from lockfeed.drivers.transports.serial_port import SerialPort
from lockfeed.drivers.transports.visa_port import VisaPort

# Seeded, and never timed.
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")
os.environ["WAKEPY_FAKE_SUCCESS"] = "1"  # leave the desktop's power management alone
# EPICS libraries broadcast where a list is empty, so all of these are set before any test loads one.
os.environ |= {
    "EPICS_CA_ADDR_LIST": "127.0.0.1",
    "EPICS_CA_AUTO_ADDR_LIST": "NO",
    "EPICS_CA_NAME_SERVERS": "",
    "EPICS_CAS_INTF_ADDR_LIST": "127.0.0.1",
    "EPICS_CAS_BEACON_ADDR_LIST": "127.0.0.1",
    "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
    "OPHYD_CONTROL_LAYER": "dummy",  # so that ophyd loads none
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a `sampled` test, keep cases that are spread evenly over its list."""
    cases = defaultdict(list)
    for item in items:
        if (mark := item.get_closest_marker("sampled")) and not item.get_closest_marker("campaign"):
            cases[item.function, *mark.args].append(item)
    for (_, count), group in cases.items():
        kept = {index * len(group) // count for index in range(count)}
        for index, item in enumerate(group):
            if index not in kept:
                item.add_marker("campaign")


@pytest.fixture
def spawn(tmp_path):
    """Starts Python with these arguments in a scratch folder, and leaves no process behind."""
    processes = []

    def start(*arguments, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "encoding": "utf-8"}
        processes.append(
            subprocess.Popen(
                [sys.executable, "-X", "utf8", *map(str, arguments)], cwd=tmp_path, **pipes | options
            )
        )
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()


@pytest.fixture
def pymeasure():
    """For tests that import PyMeasure's instruments, which they must not do before it."""
    try:
        pytest.importorskip("pymeasure.instruments")
    except AttributeError as error:
        if "CM_MapCrToWin32Err" not in str(error):
            raise
        pytest.skip("PyMeasure loads the list of serial ports, which Wine cannot")


@pytest.fixture
def memory():
    """A function giving the bytes allocated since its first call: those still held, and their peak."""

    def count():
        # Python keeps freed objects for reuse, as many as earlier tests left room for. This drops them.
        gc.collect()
        if not tracemalloc.is_tracing():
            tracemalloc.start()
        return tracemalloc.get_traced_memory()

    yield count
    tracemalloc.stop()


@pytest.fixture(autouse=True)
def true_silences(monkeypatch):
    """Emulators freeze when this process does, so a timeout counts only once they have had their turns."""
    wait = Link._wait

    def wait_in_turns(link, deadline_s):
        for _ in range(10 if link.streaming and isinstance(link._port, SerialPort | VisaPort) else 0):
            with suppress(NoReplyError):
                return wait(link, deadline_s)
            time.sleep(0.001)
        return wait(link, deadline_s)

    monkeypatch.setattr(Link, "_wait", wait_in_turns)
