#!/bin/sh
# Installs the lowest version of each declared dependency in a temporary folder, and uses them briefly.
set -eu
cd "$(dirname "$0")/.."
place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT

.venv/bin/python -m venv --without-pip "$place/venv"
.venv/bin/uv pip install --quiet --python "$place/venv" --resolution lowest-direct --only-binary :all: \
    --requirement pyproject.toml --extra cluster
.venv/bin/uv pip install --quiet --python "$place/venv" --no-deps .
"$place/venv/bin/python" scripts/short_fit.py "$place"
