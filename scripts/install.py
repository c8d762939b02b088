"""Create or refresh .venv. Usage: install.py ROOT EXTRA. Called by environment.sh."""

import fcntl
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

_STEPS = 3
_SECONDS_BETWEEN_REPORTS = 0.2
# The installers leave bytecode for later, since most of it is never needed. This writes that which every run needs.
_FIRST_IMPORTS = """
import bluemoon.cli.runner, bluemoon.cli.progress, bluemoon.engines.answering, bluemoon.engines.explaining, numba
numba.njit(lambda: 0)()
"""


class StepFailed(Exception):
    """A command has failed, with this output."""


def show(text: str) -> None:
    """Replace the line of progress, if someone is watching."""
    if sys.stderr.isatty():
        width = shutil.get_terminal_size().columns - 1
        print(f"\r\x1b[K{text[:width]}", end="", file=sys.stderr, flush=True)


def run(step: int, title: str, *command: str | Path) -> None:
    """Run a command, and show meanwhile how long it has taken and what it has last said."""
    started = time.monotonic()
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        with log.open("w") as stream:
            process = subprocess.Popen(command, stdout=stream, stderr=subprocess.STDOUT, env=environment)
        while not has_ended(process):
            latest = log.read_text(errors="replace").strip().rpartition("\n")[2].strip()
            seconds = time.monotonic() - started
            show(f"Setting up .venv, once ({step} of {_STEPS}): {title}, {seconds:.0f} s  {latest}")
        if process.returncode:
            raise StepFailed(log.read_text(errors="replace"))


def has_ended(process: subprocess.Popen[bytes]) -> bool:
    try:
        process.wait(_SECONDS_BETWEEN_REPORTS)
    except subprocess.TimeoutExpired:
        return False
    return True


def read(path: Path) -> str:
    return path.read_text() if path.exists() else ""


def install_with_any_installer(python: Path, requirement: str) -> None:
    """Try uv, which is the quickest, then this Python's pip, and last a pip of the environment's own.

    uv does not read pip's settings, so it may fail behind a mirror.
    """
    pip_arguments = ["install", "--no-compile", "--disable-pip-version-check", "--editable", requirement]
    commands: list[list[str | Path]] = []
    if uv := shutil.which("uv"):
        commands.append([uv, "pip", "install", "--python", python, "--editable", requirement])
    if importlib.util.find_spec("pip"):
        commands.append([sys.executable, "-m", "pip", "--python", python, *pip_arguments])
    for command in commands:
        try:
            return run(2, "installing", *command)
        except StepFailed:
            continue
    run(2, "installing", python, "-m", "ensurepip")
    run(2, "installing", python, "-m", "pip", *pip_arguments)


def install(root: Path, extra: str) -> None:
    environment = root / ".venv"
    python = environment / "bin" / "python"
    wanted = f"{root}\n{(root / 'pyproject.toml').read_text()}"
    if python.exists() and read(environment / f"installed-{extra}") == wanted:
        return  # another process did the work while this one waited for the lock
    # A virtual environment holds absolute paths, so one that was moved or left half made is built again.
    if not python.exists() or not read(environment / "installed-base").startswith(f"{root}\n"):
        run(1, "creating it", sys.executable, "-m", "venv", "--clear", "--without-pip", environment)
    install_with_any_installer(python, str(root) if extra == "base" else f"{root}[{extra}]")
    run(3, "preparing the libraries", python, "-P", "-c", _FIRST_IMPORTS)
    for name in {"base", extra}:
        (environment / f"installed-{name}").write_text(wanted)


if __name__ == "__main__":
    project = Path(sys.argv[1])
    try:
        with (project / ".venv.lock").open("w") as lock:
            show("Waiting for another process that is setting up .venv")
            fcntl.flock(lock, fcntl.LOCK_EX)
            install(project, sys.argv[2])
    except StepFailed as failure:
        sys.exit(f"{failure}\nError: could not set up .venv; the installer's output is above.")
    except OSError as error:
        sys.exit(f"Error: could not set up .venv: {error}")
    except KeyboardInterrupt:
        sys.exit("\nError: interrupted while setting up .venv")
    finally:
        show("")
