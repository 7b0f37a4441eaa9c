"""Runs the `python` and `sh` blocks of a Markdown page in order, in the current folder and in this process."""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from rsdask.cli import main

BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# Starting takes most of a small command's time, so the shell hands `rsdask` back to this process.
_HAND_BACK = """
rsdask() {{
    if [ -p /dev/stdin ]; then command rsdask "$@"; return; fi
    printf '%s\\0' "$PWD" "$@" >{folder}/arguments
    echo >&{asking}
    read -u {answered} status
    cat {folder}/printed
    return $status
}}
"""


def run_shell(script):
    (asked, asking), (answered, answering) = os.pipe(), os.pipe()
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with tempfile.TemporaryDirectory() as folder, open(asked) as requests, open(answering, "w", 1) as statuses:
        command = ["bash", "-ec", _HAND_BACK.format(folder=folder, asking=asking, answered=answered) + script]
        shell = subprocess.Popen(command, stdin=subprocess.DEVNULL, env=environment, pass_fds=(asking, answered))
        os.close(asking)
        os.close(answered)
        for _ in requests:
            place, *arguments, _ = Path(folder, "arguments").read_text().split("\0")
            with contextlib.chdir(place), open(f"{folder}/printed", "w") as out, contextlib.redirect_stdout(out):
                status = main(arguments)
            print(status, file=statuses)
        if shell.wait():
            raise subprocess.CalledProcessError(shell.returncode, script)


def run_page(text, name):
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        if block[1] == "sh":
            run_shell(block[2])
        else:
            # The padding makes a traceback name the page's own line.
            exec(compile("\n" * text.count("\n", 0, block.start(2)) + block[2], name, "exec"), namespace)
