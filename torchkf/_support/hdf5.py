"""A check of a user's HDF5 file that the HDF5 library lacks."""

import mmap
import os
import re

_HEAP = re.compile(b"GCOL\x01\0\0\0")


def check_heaps(path: str | os.PathLike[str]) -> None:
    """Raise `ValueError` for damage on which the library would loop for ever. Call it before reading any text.

    Text of variable length lies in global heaps (HDF5 file format 3.0, III.E). The library steps from one object to
    the next by its size, so zeros there, as a lost disk block leaves them, keep it in one place.
    """
    with open(path, "rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:

        def field(at: int, width: int) -> int:
            return int.from_bytes(data[at : at + width], "little")

        for start in [match.start() for match in _HEAP.finditer(data)]:
            at, end = start + 16, min(start + field(start + 8, 8), len(data))
            while at + 16 <= end:
                index, size = field(at, 2), field(at + 8, 8)
                # Object 0 is the free space, whose size includes its header. The others are padded to eight bytes.
                step = 16 + -(-size // 8) * 8 if index else size
                if not 0 < step <= end - at:
                    raise ValueError(f"the text stored at byte {at:,} is damaged")
                at += step
