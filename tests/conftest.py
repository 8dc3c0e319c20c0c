import subprocess
import sys

import pytest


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
