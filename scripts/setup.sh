#!/bin/sh
# Creates .venv with Python 3.12 or newer and installs panelzoo into it. PYTHON names an interpreter.
set -eu
cd "$(dirname "$0")/.."

# Each candidate is run, because a pyenv shim can exist and still fail.
works() {
    "$1" -c 'import sys, venv, ensurepip; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

find_python() {
    pyenv_versions="${PYENV_ROOT:-$HOME/.pyenv}/versions"
    # The versions that the pins were tested on come first.
    for name in python3.13 python3.12 python3 python3.14 python; do
        for candidate in "$name" "$pyenv_versions"/*/bin/"$name"; do
            if works "$candidate"; then echo "$candidate"; return; fi
        done
    done
    for uv in uv "$HOME/.local/bin/uv" "$pyenv_versions"/*/bin/uv; do
        if "$uv" --version >/dev/null 2>&1; then
            "$uv" python find '>=3.12' 2>/dev/null && return
            "$uv" python install 3.13 >&2 && "$uv" python find 3.13 && return
        fi
    done
    return 1
}

if ! .venv/bin/python -c 'import sys, pip; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1; then
    if ! python=${PYTHON:-$(find_python)} || ! works "$python"; then
        echo "panelzoo needs Python 3.12 or newer with its venv module, and found none." >&2
        echo "Install one ('pyenv install 3.13', or 'pip install uv' and run make again)," >&2
        echo "or name it: make PYTHON=/path/to/python3.13" >&2
        exit 1
    fi
    echo "Creating .venv with $("$python" --version)"
    "$python" -m venv --clear .venv
fi

echo "Installing panelzoo and its dependencies"
set -- --quiet --constraint constraints.txt --editable '.[data,cluster,notebooks,docs,dev]'
# uv is many times faster, but does not read pip's configuration, so pip is the fallback.
{ .venv/bin/python -m pip install --quiet uv && .venv/bin/uv pip install --python .venv --compile-bytecode "$@"; } ||
    .venv/bin/python -m pip install "$@"
touch .venv/installed
