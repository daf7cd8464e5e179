"""importer.py MODULE...: import them, and print the time."""

import sys
import time

if __name__ == "__main__":
    for name in sys.argv[1:]:
        __import__(name)
    print(time.monotonic())
