"""Classic BPF, with which `tc` sorts and drops frames on any kernel, and with no compiler.

A program is a list of instructions and of labels, which jumps name.
"""

from collections.abc import Sequence
from typing import NamedTuple


class Instruction(NamedTuple):
    code: int
    operand: int = 0
    if_true: str | None = None
    if_false: str | None = None
    """Without a label, a jump goes on to the next instruction."""


Program = Sequence[Instruction | str]

LOAD_LENGTH = Instruction(0x80)
LOAD_RANDOM = Instruction(0x20, 0xFFFF_F038)
MAX_WORD = 0xFFFF_FFFF


def load_byte(offset: int) -> Instruction:
    return Instruction(0x30, offset)


def load_half(offset: int) -> Instruction:
    return Instruction(0x28, offset)


def if_equal(value: int, then: str | None = None, otherwise: str | None = None) -> Instruction:
    return Instruction(0x15, value, then, otherwise)


def if_above(value: int, then: str | None = None, otherwise: str | None = None) -> Instruction:
    return Instruction(0x25, value, then, otherwise)


def result(value: int) -> Instruction:
    return Instruction(0x06, value)


def bytecode(program: Program) -> str:
    """The program as an argument of `tc filter ... bpf`."""
    instructions: list[Instruction] = []
    places: dict[str | None, int] = {}
    for item in program:
        if isinstance(item, str):
            places[item] = len(instructions)
        else:
            instructions.append(item)
    words = [str(len(instructions))]
    for after, (code, operand, *labels) in enumerate(instructions, start=1):
        if_true, if_false = (places[label] - after if label else 0 for label in labels)
        words.append(f"{code} {if_true} {if_false} {operand}")
    return f"bytecode '{','.join(words)}'"


def classifier(match: Program) -> str:
    """A filter that matches the frames for which `match` jumps to the label "match"."""
    return bytecode([*match, "other", result(0), "match", result(MAX_WORD)])
