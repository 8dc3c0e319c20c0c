import errno
import io
import json
import sys

import pytest


class FullDisk(io.StringIO):
    def write(self, text):
        raise OSError(errno.ENOSPC, "No space left on device")


def test_a_full_disk_under_the_log_does_not_stop_the_lock(lockfeed, monkeypatch):
    lockfeed("init", "sim")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", FullDisk())
        locked, listed = (
            lockfeed("run", "rig.toml", "--duration", 5, "--require-lock"),
            lockfeed("init", "--list"),
        )
    assert locked.status == 0
    assert (listed.status, "No space left" in listed.err) == (2, True)


@pytest.mark.parametrize(("rig", "status"), [("missing.toml", 2), ("rig.toml", 3)])
def test_json_is_one_object_even_if_the_run_never_starts(lockfeed, bench, rig, status):
    bench.close()
    ended = lockfeed("run", rig, "--json")
    result = json.loads(ended.out)
    assert (ended.status, result["state"], result["setpoint"], result["samples"]) == (status, None, {}, 0)
    assert result["error"] in ended.err


def test_a_folder_is_no_recording(lockfeed):
    assert lockfeed("report", ".").status == 2
