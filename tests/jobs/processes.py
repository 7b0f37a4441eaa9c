"""rsdask as a real process."""

import os
import subprocess
import sys
import time

RSDASK = [sys.executable, "-m", "rsdask"]


def start(*arguments, **keywords):
    command = [*RSDASK, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **keywords)


def wait_for(condition, process, seconds=120):
    limit = time.monotonic() + seconds
    while not (found := condition()):
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < limit
        time.sleep(0.01)
    return found


def has_search_marker(folder):
    return any(names and top.endswith("search/done") for top, _, names in os.walk(folder))
