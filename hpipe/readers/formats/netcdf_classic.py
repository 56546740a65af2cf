"""The length that a classic netCDF file should have. The library reads a lost end as zeros."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import IO

#: The bytes in one number, by the code of its type.
_WIDTHS = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


class _Header:
    """A reader of the header's grammar, in its three versions."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, version = file, file.read(4)[3]
        self.count_width, self.offset_width = 8 if version == 5 else 4, 4 if version == 1 else 8

    def number(self, width: int = 0) -> int:
        width = width or self.count_width
        if len(raw := self._file.read(width)) < width:
            raise EOFError
        return int.from_bytes(raw)

    def entries(self) -> range:
        self.number(4)  # the list's tag
        return range(self.number())

    def skip_array(self, width: int = 1) -> None:
        self._file.seek(_padded(self.number() * width), os.SEEK_CUR)

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip_array()
            self.skip_array(_WIDTHS[self.number(4)])


def _padded(size: int) -> int:
    return size + -size % 4


def is_cut_short(path: Path) -> bool:
    with path.open("rb") as file:
        try:
            return path.stat().st_size < _last_byte(_Header(file))
        except EOFError:
            return True


def _last_byte(header: _Header) -> int:
    records, lengths = header.number(), []
    for _ in header.entries():
        header.skip_array()
        lengths.append(header.number())
    header.skip_attributes()
    ends, in_records = [0], []
    for _ in header.entries():
        header.skip_array()
        shape = [lengths[header.number()] for _ in range(header.number())]
        header.skip_attributes()
        size = _WIDTHS[header.number(4)] * math.prod(filter(None, shape))
        header.number()  # the same size, which overflows in a large variable
        end = header.number(header.offset_width) + size
        if 0 in shape:
            in_records.append((end, size))
        else:
            ends.append(end)
    if 0 < records < (1 << 8 * header.count_width) - 1:  # the largest count stands for "unknown"
        stride = sum(_padded(size) if len(in_records) > 1 else size for _, size in in_records)
        ends += [end + (records - 1) * stride for end, _ in in_records]
    return max(ends)
