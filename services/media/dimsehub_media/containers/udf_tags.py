"""This module holds the constants of ECMA-167 that the UDF reader and writer share."""

from enum import IntEnum

ANCHOR = 256  # the sector of the first Anchor Volume Descriptor Pointer


class Tag(IntEnum):
    """The Tag Identifier at the start of a descriptor says what kind of descriptor it is."""

    PRIMARY_VOLUME = 1
    ANCHOR_POINTER = 2
    IMPLEMENTATION_USE = 4
    PARTITION = 5
    LOGICAL_VOLUME = 6
    UNALLOCATED_SPACE = 7
    TERMINATOR = 8
    INTEGRITY = 9
    FILE_SET = 256
    FILE_IDENTIFIER = 257
    ALLOCATION_EXTENT = 258
    FILE_ENTRY = 261
    EXTENDED_FILE_ENTRY = 266
