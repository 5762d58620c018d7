"""In a process of its own, since the test runner's has threads and must not fork."""

import subprocess
import sys

CODE = """
import os, sys
from hmt_bids.runtime import aside

with aside.importing("colorsys"):
    helper = aside.call(os.getpid)
    print(helper != os.getpid(), aside.call(eval, "'colorsys' in __import__('sys').modules"), "colorsys" in sys.modules)
    try:
        aside.call(int, "one")
    except ValueError:
        print("raised here")
    print(aside.call(os.getpid) == os.getpid())
try:
    os.kill(helper, 0)
except ProcessLookupError:
    print("ended")
with aside.importing("no_such_module"):
    print(aside.call(abs, -3))
"""


def test_calls_go_to_the_process_that_imports_and_come_back_here_once_it_fails():
    done = subprocess.run(
        [sys.executable, "-c", CODE], capture_output=True, text=True, check=True, timeout=60
    )
    assert done.stdout.splitlines() == ["True True False", "raised here", "True", "ended", "3"]
    assert not done.stderr
