"""The container of docs/format.md, written from that page and sharing no code with the library."""

import struct


def _remainder(value):
    for _ in range(8):
        value = value >> 1 ^ (value & 1) * 0x82F63B78
    return value


_REMAINDERS = [_remainder(byte) for byte in range(256)]


def crc32c(data, crc=0):
    crc ^= 0xFFFFFFFF
    for byte in data:
        crc = crc >> 8 ^ _REMAINDERS[(crc ^ byte) & 0xFF]
    return crc ^ 0xFFFFFFFF


def spans(data):
    """Yield each section's tag, and where its contents start and end."""
    position, tag = 12, None
    while tag != b"END.":
        tag, size = struct.unpack_from("<4sQ", data, position)
        start = -(-(position + 16) // 64) * 64
        yield tag.decode(), start, start + size
        position = start + size + 4


def take_apart(data):
    return [(tag, bytearray(data[start:end])) for tag, start, end in spans(data)]


def version_of(data):
    return struct.unpack_from("<I", data, 4)[0]


def seal(sections, version=1, claimed=None):
    """Make a file with right checksums. `claimed` maps tags to the sizes that they should state."""
    data, crc = bytearray(), 0

    def append_with_sum(part):
        nonlocal crc
        crc = crc32c(part, crc)
        data.extend(part + struct.pack("<I", crc))

    append_with_sum(struct.pack("<4sI", b"TQix", version))
    for tag, contents in sections:
        size = (claimed or {}).get(tag, len(contents))
        append_with_sum(struct.pack("<4sQ", tag.encode(), size))
        append_with_sum(bytes(-len(data) % 64) + contents)
    return bytes(data)


def forge(data, tag, offset, layout, *values):
    """Overwrite fields of the first section with this tag, and make the checksums right again."""
    sections = take_apart(data)
    contents = next(contents for name, contents in sections if name == tag)
    struct.pack_into(layout, contents, offset, *values)
    return seal(sections, version_of(data))
