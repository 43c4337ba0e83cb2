#!/usr/bin/env bash
# Creates .venv with the pinned versions, unless it is up to date. Set PYTHON to choose an interpreter.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
stamp=$( (echo "$root"; cat "$root/pyproject.toml" "$root/scripts/constraints.txt") | cksum)
[ "$(cat "$root/.venv/.installed" 2>/dev/null)" = "$stamp" ] && exit 0

echo "Installing hjdc into $root/.venv" >&2
if [ ! -x "$root/.venv/bin/python" ]; then
  for python in ${PYTHON:-python3 python3.13 python3.12 python3.11}; do
    if "$python" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' 2>/dev/null; then
      "$python" -m venv "$root/.venv"
      break
    fi
  done
  [ -x "$root/.venv/bin/python" ] || { echo "hjdc needs Python 3.11, 3.12 or 3.13." >&2; exit 1; }
fi
install=("$root/.venv/bin/python" -m pip install --quiet --disable-pip-version-check)
"${install[@]}" torch==2.13.0 >&2
"${install[@]}" --constraint "$root/scripts/constraints.txt" --editable "$root[dev]" >&2
echo "$stamp" > "$root/.venv/.installed"
