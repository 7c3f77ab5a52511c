"""Opening text as it was saved: compressed or not, in whichever encoding, with any line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import pyarrow as pa

from .foreign_formats import refuse_foreign_format

MAX_LINE = 1 << 22  # characters
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class TextFile:
    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        self.guessed = encoding is None
        self.warned = False
        with path.open("rb") as file:
            self.magic = file.read(10)
        with self.binary() as file:
            head = file.read(4096)
        refuse_foreign_format(path, head)
        marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
        if not marked and not encoding and b"\0" in head:
            even = head[::2].count(0)
            odd = head[1::2].count(0)
            if max(even, odd) < len(head) / 4 or min(even, odd) > len(head) / 20:
                raise ValueError("it is not a table of text, JSON, QuakeML, Parquet, Feather, NumPy or xlsx")
            marked = "utf-16-be" if even > odd else "utf-16-le"
        try:
            self.encoding = codecs.lookup(marked or encoding or "utf-8").name
        except LookupError:
            raise ValueError(f"encoding {encoding!r} is unknown") from None

    def binary(self) -> Any:
        if self.magic.startswith(b"\x1f\x8b"):
            return gzip.open(self.path)
        if self.magic.startswith(b"BZh") and self.magic[4:10] == b"1AY&SY":
            return bz2.open(self.path)
        if self.magic.startswith(b"\xfd7zXZ"):
            return lzma.open(self.path)
        if self.magic.startswith(b"\x28\xb5\x2f\xfd"):
            return pa.input_stream(self.path, compression="zstd")
        if self.magic.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(self.path) as archive:
                names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
                if len(names) != 1:
                    raise ValueError(f"the archive holds {len(names)} files; unpack it and name one")
                return archive.open(names[0])
        return pa.OSFile(str(self.path))

    def text(self) -> TextIO:
        """Bytes that are not UTF-8 survive as surrogates, so that `lines` can read them again as a code page."""
        if self.encoding == "utf-8":
            return io.TextIOWrapper(self.binary(), "utf-8-sig", "surrogateescape", newline="")
        return io.TextIOWrapper(self.binary(), self.encoding, newline="")

    def lines(self, file: TextIO) -> Iterator[str]:
        number = 0
        while line := file.readline(MAX_LINE + 1):
            number += 1
            if len(line) > MAX_LINE:
                raise ValueError(f"{self.path}, line {number}: longer than the limit of {MAX_LINE:,} characters")
            yield line if line.isascii() else self._repaired(line, number)

    def whole(self, most: int, what: str) -> str:
        """All the text, which may have at most `most` characters of `what`."""
        blocks: list[str] = []
        with self.text() as file:
            while block := file.read(MAX_LINE):
                blocks.append(block)
                if sum(map(len, blocks)) > most:
                    raise ValueError(f"it is longer than the limit of {most:,} characters of {what}")
        text = "".join(blocks)
        if text.isascii():
            return text
        return "".join(self._repaired(line, number) for number, line in enumerate(text.splitlines(True), 1))

    def _repaired(self, line: str, number: int) -> str:
        try:
            line.encode()
            return line
        except UnicodeEncodeError:
            pass
        try:
            if not self.guessed and self.encoding == "utf-8":
                raise UnicodeError
            line = line.encode(errors="surrogateescape").decode("cp1252")
        except UnicodeError:
            raise ValueError(f"{self.path}, line {number}: not UTF-8; name its encoding= (--encoding)") from None
        if not self.warned:
            self.warned = True
            warnings.warn(
                f"{self.path} is not UTF-8 (line {number}) and was read as Windows-1252; "
                "if labels look wrong, name its encoding= (--encoding)",
                stacklevel=2,
            )
        return line
