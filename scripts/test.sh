#!/usr/bin/env bash
# The tests but for the slow ones, which `-m slow` runs. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
bash scripts/setup.sh
exec .venv/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal \
  -m "not slow" "$@"
