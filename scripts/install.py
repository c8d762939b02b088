"""Create or refresh .venv. Usage: install.py ROOT EXTRA. Called by environment.sh."""

import fcntl
import subprocess
import sys
from pathlib import Path


def run(*command: str | Path) -> None:
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=False)
    if done.returncode:
        sys.exit(f"{done.stdout}\nError: could not set up .venv; the installer's output is above.")


def read(path: Path) -> str:
    return path.read_text() if path.exists() else ""


def install(root: Path, extra: str) -> None:
    environment = root / ".venv"
    python = environment / "bin" / "python"
    wanted = f"{root}\n{(root / 'pyproject.toml').read_text()}"
    if python.exists() and read(environment / f"installed-{extra}") == wanted:
        return  # another process did the work while this one waited for the lock
    if sys.stderr.isatty():
        print("Setting up .venv (once) ...", file=sys.stderr)
    # A virtual environment holds absolute paths, so one that was moved or left half made is built again.
    if not python.exists() or not read(environment / "installed-base").startswith(f"{root}\n"):
        run(sys.executable, "-m", "venv", "--clear", environment)
    requirement = str(root) if extra == "base" else f"{root}[{extra}]"
    run(python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", requirement)
    for name in {"base", extra}:
        (environment / f"installed-{name}").write_text(wanted)


if __name__ == "__main__":
    project = Path(sys.argv[1])
    try:
        with (project / ".venv.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            install(project, sys.argv[2])
    except OSError as error:
        sys.exit(f"Error: could not set up .venv: {error}")
