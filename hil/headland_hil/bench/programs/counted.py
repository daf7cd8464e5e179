"""counted.py FILE: run pickled ticks between two calls of getppid(), which mark them for valgrind."""

import os
import pickle
import sys
from pathlib import Path

import msgspec

if __name__ == "__main__":
    fusion, ticks = pickle.loads(Path(sys.argv[1]).read_bytes())
    encode = msgspec.msgpack.Encoder().encode
    os.getppid()
    for now_s, batch in ticks:
        encode(fusion.step(now_s, batch))
    os.getppid()
