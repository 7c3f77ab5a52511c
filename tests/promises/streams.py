"""Stored streams with inhibition, written by commit 428fc11. With RELEASE a copy of it, this was run in `tests`:

PYTHONPATH=RELEASE python -m promises.streams RELEASE
"""

import sys

from helpers import SIGNED

import hawkestorch as ht

from .families import HERE, require_release

FOLDER = HERE / "streams-v1"

if __name__ == "__main__":
    require_release(sys.argv[1])
    for name in ("rectified", "softplus"):
        path = FOLDER / f"{name}.safetensors"
        if not path.exists():
            stream = ht.Stream(SIGNED[name]())
            stream.update([1, 2], [0, 1])
            ht.save(stream, path)
