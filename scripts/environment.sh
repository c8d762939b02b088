# Sourced by the other scripts. `prepare [EXTRA]` leaves an up-to-date .venv, whose interpreter is "$python".
# While the environment is current, it starts no process.

python=$root/.venv/bin/python

is_current() {
    local stamp=$root/.venv/installed-$1
    [[ -x $python && -f $stamp && $(<"$stamp") == "$root"$'\n'"$(<"$root/pyproject.toml")" ]]
}

prepare() {
    local extra=${1:-base} candidate
    is_current "$extra" && return
    for candidate in ${PYTHON:+"$PYTHON"} python3 python3.{14,13,12,11} python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            "$candidate" "$root/scripts/install.py" "$root" "$extra" </dev/null >&2 || exit 1
            return
        fi
    done
    echo "Error: bluemoon needs Python 3.11 or later. Set PYTHON to its path if it is not on the PATH." >&2
    exit 1
}
