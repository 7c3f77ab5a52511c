"""Reads the text of a kernel's PTX into statements."""

import re
from dataclasses import dataclass, field

_LABEL = re.compile(r"([\w$]+):")
_STATEMENT = re.compile(r"(?:@(?P<negation>!?)(?P<guard>\S+)\s+)?(?P<opcode>\S+)\s*(?P<operands>.*)")
_OPERAND = re.compile(r"\[[^\]]*\]|\{[^}]*\}|[^,\s]+")


@dataclass(frozen=True)
class Statement:
    """Such as `@!%p1 ld.global.v2.b64 {%rd1, %rd2}, [%rd3 + 16]`. An operand keeps its braces or brackets."""

    text: str
    guard: str | None
    is_guard_negated: bool
    opcode: str
    operands: list[str]
    line: int
    origin: str  # in the Python source

    def __str__(self) -> str:
        return f"PTX line {self.line}: {self.text}  ({self.origin})"


@dataclass
class Entry:
    """A kernel's own function. Functions that it calls are not read."""

    parameters: list[str]
    statements: list[Statement] = field(default_factory=list)
    labels: dict[str, int] = field(default_factory=dict)  # the statement that follows each
    registers: set[str] = field(default_factory=set)


def parse(ptx: str) -> Entry:
    header = re.search(r"\.entry\s+[\w$]+\((?P<parameters>[^)]*)\)[^{]*\{", ptx)
    body = ptx[header.end() : ptx.index("// -- End function", header.end())]
    entry = Entry(re.findall(r"[\w$]+_param_\d+", header["parameters"]))
    first_line = 1 + ptx.count("\n", 0, header.end())
    origin = "unknown origin"
    unfinished = ""
    for number, line in enumerate(body.split("\n"), first_line):
        code, _, comment = line.partition("//")
        code = code.strip()
        if code.startswith(".loc\t") or code.startswith(".loc "):
            origin = comment.strip()
        elif label := _LABEL.fullmatch(code):
            entry.labels[label[1]] = len(entry.statements)
        else:
            *finished, unfinished = f"{unfinished} {code}".split(";")
            for text in finished:
                _add(entry, text, number, origin)
    return entry


def _add(entry: Entry, text: str, line: int, origin: str) -> None:
    # Braces before a statement open or close a scope. A scope's registers are set before use, so scopes may share them.
    text = " ".join(text.lstrip("{} \t").split())
    if text.startswith(".reg"):
        entry.registers.update(_declared_registers(text))
    elif text and not text.startswith("."):
        parts = _STATEMENT.fullmatch(text)
        operands = _OPERAND.findall(parts["operands"])
        statement = Statement(text, parts["guard"], bool(parts["negation"]), parts["opcode"], operands, line, origin)
        entry.statements.append(statement)


def _declared_registers(declaration: str) -> list[str]:
    """`.reg .b32 low, %r<2>` declares low, %r0 and %r1."""
    names = []
    for name, count in re.findall(r"[\s,]([%\w$]+)(?:<(\d+)>)?", declaration):
        if count:
            names += [f"{name}{number}" for number in range(int(count))]
        else:
            names.append(name)
    return names


def entries_of(operand: str) -> list[str]:
    """Those of a vector, or the operand alone."""
    return [entry.strip() for entry in operand.strip("{}").split(",")]


def split_address(operand: str) -> tuple[str, int]:
    """The base and the offset."""
    base, _, offset = operand.strip("[]").partition("+")
    return base.strip(), int(offset.strip() or "0", 0)


def constant_bits(word: str) -> int | None:
    """None if it is not a number. Floats are written as their bits, after 0f or 0d."""
    if re.fullmatch(r"0[fF][0-9a-fA-F]{8}|0[dD][0-9a-fA-F]{16}", word):
        return int(word[2:], 16)
    if re.fullmatch(r"-?(0[xX][0-9a-fA-F]+|\d+)U?", word):
        return int(word.removesuffix("U"), 0) % 2**64
    return None
