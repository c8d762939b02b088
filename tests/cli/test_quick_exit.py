"""The program ends without taking the interpreter apart, and without waiting for threads."""

import subprocess
import sys

import pytest

SCRIPT = """
import atexit, os, time
from concurrent.futures import ThreadPoolExecutor
import bluemoon.cli as cli

class Witness:
    def __del__(self, write=os.write):
        write(1, b"taken apart")

def slow_handler():
    time.sleep(0.3)
    print("handled", flush=True)

def run(arguments):
    atexit.register(slow_handler)
    {work}
    return 3

witness = Witness()
pool = ThreadPoolExecutor(1)
cli.run = run
cli.main()
"""


def ended_after(work):
    command = [sys.executable, "-c", SCRIPT.format(work=work)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)


@pytest.mark.parametrize("work", ["pass", "pool.submit(int).result()"])
def test_exit_handlers_run_and_nothing_else(work):
    done = ended_after(work)
    assert (done.returncode, done.stdout, done.stderr) == (3, "handled\n", "")


def test_a_busy_thread_is_left_behind():
    done = ended_after("pool.submit(time.sleep, 600)")
    assert (done.returncode, done.stderr) == (3, "")


def test_a_crash_keeps_its_traceback_and_its_code():
    done = ended_after("1 / 0")
    assert done.returncode == 1
    assert "ZeroDivisionError" in done.stderr
