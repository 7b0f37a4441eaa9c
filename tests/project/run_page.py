"""Run the `python` and `sh` blocks of a Markdown page in order, in the current folder."""

import re
import subprocess
import sys
from pathlib import Path

BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def run_page(page):
    text, namespace = page.read_text(), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        if block[1] == "sh":
            subprocess.run(["bash", "-exc", block[2]], check=True, stdin=subprocess.DEVNULL)
        else:
            # The padding makes a traceback name the page's own line.
            exec(compile("\n" * text.count("\n", 0, block.start(2)) + block[2], page, "exec"), namespace)


if __name__ == "__main__":
    run_page(Path(sys.argv[1]))
