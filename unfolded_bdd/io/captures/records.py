"""Find the records of a binary log, whatever damage lies between them."""

import re
from collections.abc import Callable

HEAD = 65536  # bytes in which a log must have a sound record

# The length that a header at this position claims for its record, or 0 if there is no header.
LengthAt = Callable[[bytes, int], int]


def find_records(
    data: bytes, start: int, length_at: LengthAt, mark: bytes
) -> tuple[list[range], int]:
    """The bytes of each whole record from `start` on, and the number of damaged stretches.

    A record was cut short if none follows it and one begins inside it. `mark` is a regular
    expression that every record's start matches; it only makes the search after damage quick.
    """
    candidates = re.compile(b"(?=%b)" % mark, re.DOTALL)
    found, damaged, length = [], 0, length_at(data, start)
    while start < len(data):
        end = resumed = start + length
        following = length and length_at(data, end)
        if not following and (not length or end != len(data)):
            places = (match.start() for match in candidates.finditer(data, start + 1))
            resumed = next((place for place in places if length_at(data, place)), len(data))
            following, damaged = length_at(data, resumed), damaged + 1
        if length and resumed >= end:
            found.append(range(start, end))
        start, length = resumed, following
    return found, damaged
