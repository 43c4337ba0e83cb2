import os
import sys

from hjdc.cli.main import main

if __name__ == "__main__":
    # Before torch starts its threads, which would otherwise spin against any other program.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    sys.exit(main(sys.argv[1:]))
