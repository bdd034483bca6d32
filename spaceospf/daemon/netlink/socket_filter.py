"""Classic BPF programs, with which the kernel discards the netlink notifications that we do not need.

A program loads numbers in network byte order, while netlink uses that of the host.
"""

import ctypes
import socket
import struct

from spaceospf.daemon.netlink.messages import ATTRIBUTES_AT

Loads = list[tuple[int, int]]
"""The codes and operands of the instructions that load one value."""

_SO_ATTACH_FILTER = 26
_LOAD, _LOAD_X, _LOAD_WORD, _LOAD_SHORT, _LOAD_BYTE, _LOAD_WORD_AFTER_X = 0x00, 0x01, 0x20, 0x28, 0x30, 0x40
_AND, _COPY_TO_X, _JUMP_IF_EQUAL, _RETURN = 0x54, 0x07, 0x15, 0x06
_FIND_ATTRIBUTE = 0xFFFFF00C  # SKF_AD_NLATTR
_INSTRUCTION = struct.Struct("HBBI")

DISCARD = _INSTRUCTION.pack(_RETURN, 0, 0, 0)


def attach(sock: socket.socket, instructions: list[bytes]) -> None:
    program = ctypes.create_string_buffer(b"".join(instructions))
    option = struct.pack("HP", len(instructions), ctypes.addressof(program))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, option)


def byte_at(offset: int) -> Loads:
    return [(_LOAD_BYTE, offset)]


def short_at(offset: int, mask: int = 0xFFFF) -> Loads:
    return [(_LOAD_SHORT, offset), (_AND, mask)]


def word_at(offset: int) -> Loads:
    return [(_LOAD_WORD, offset)]


def offset_of(kind: int) -> Loads:
    """Load the offset of an attribute of a route, or 0 if the route has none."""
    return [(_LOAD, ATTRIBUTES_AT), (_LOAD_X, kind), (_LOAD_WORD, _FIND_ATTRIBUTE)]


def attribute(kind: int) -> Loads:
    return [*offset_of(kind), (_COPY_TO_X, 0), (_LOAD_WORD_AFTER_X, 4)]


def decide(loads: Loads, values: set[int], *, if_among: bool, keep: bool) -> list[bytes]:
    """Keep or discard the message if the loaded value is, or is not, among `values`. Otherwise continue."""
    if if_among and not values:
        return []
    steps = [(code, 0, 0, operand) for code, operand in loads]
    for left, value in reversed(list(enumerate(values))):
        steps.append((_JUMP_IF_EQUAL, left + (not if_among), int(if_among and not left), value))
    steps.append((_RETURN, 0, 0, 0xFFFFFFFF * keep))
    return [_INSTRUCTION.pack(*step) for step in steps]
