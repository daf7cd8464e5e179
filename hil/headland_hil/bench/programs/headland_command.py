"""The `headland` command. At its end it prints its own status, which holds its peak memory."""

import sys
from pathlib import Path

from headland.cli import main

if __name__ == "__main__":
    status = main()
    print(Path("/proc/self/status").read_text())
    sys.exit(status)
