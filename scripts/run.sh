#!/usr/bin/env bash
# python -m hjdc, in the project's own environment.
set -euo pipefail
scripts=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
bash "$scripts/setup.sh"
exec "$scripts/../.venv/bin/python" -m hjdc "$@"
