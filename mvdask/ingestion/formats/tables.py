"""The one reader of saved tables, for panels and mandates alike.

It knows a file by its first bytes, whatever its name, and undoes archives, compression and
encodings. `parts` turns the tables into bars; `read_cells` gives a small one cell by cell.
"""

from __future__ import annotations

import codecs
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import pandas as pd

from mvdask.documents import parse_json
from mvdask.errors import InputError
from mvdask.ingestion import limits
from mvdask.ingestion.discovery.files import NO_TABLES, is_table
from mvdask.ingestion.formats.table_sizes import SizeLimit
from mvdask.ingestion.formats.typed import sheets
from mvdask.ingestion.notes import Notes, ReadContext
from mvdask.ingestion.options import ReadOptions, separator
from mvdask.ingestion.parsing.sniff import commonest_delimiter, csv_rows
from mvdask.ingestion.parsing.vocabulary import role_of

BLOCK_BYTES = 8 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("gb18030", "cp1252", "cp1251", "cp932", "cp950", "cp949", "cp1250", "cp1254")
_COMMON_HANGUL = frozenset(
    "가강건경계고공관광구국권그금기나날남네노농니닉다대데도동드디라래레로롯료리마매메명모목무물미"
    "바발방버보부북비사산삼상생서선설성세셀소수스시식신아안약양업에엔엘영오온우운원유융은이인일자"
    "장재전정제조종주중증지진차천철카케코크타탄텍통투트티파포품프피하학한항해행현홀화환활"
)
_FORMATS = {
    "parquet": (b"PAR1",),
    "feather": (b"ARROW1", b"FEA1", b"\xff\xff\xff\xff"),
    "netcdf": (b"CDF\1", b"CDF\2", b"CDF\5"),
    "hdf5": (b"\x89HDF\r\n",),
}
_CODECS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"BZh9": "bz2", b"\xfd7zXZ": "xz"}


@dataclass(frozen=True)
class TableFile:
    """An open file, or a member of an archive. `size` is its bytes as saved."""

    handle: IO[bytes]
    size: int
    path: str
    label: str

    def head(self, size: int = 16) -> bytes:
        self.handle.seek(0)
        head = self.handle.read(size)
        self.handle.seek(0)
        return head

    def first_bytes(self) -> bytes:
        """The start of the file, from under any compression."""
        if not (codec := compression(head := self.head(512))):
            return head
        head = Decompressed(self.handle, codec, self.label, self.size).read(512)
        self.handle.seek(0)
        return head

    def format(self) -> str:
        """One of "parquet", "feather", "netcdf", "hdf5", "xlsx", "zip" and "text"."""
        magic = self.head()
        if not magic.startswith((b"PK\3\4", b"PK\5\6")):
            return next((name for name, mark in _FORMATS.items() if magic.startswith(mark)), "text")
        archive = zipfile.ZipFile(self.handle)
        unpacked = sum(item.file_size for item in archive.infolist())
        limits.check_expansion(self.label, self.size, unpacked)
        return "xlsx" if "[Content_Types].xml" in archive.NameToInfo else "zip"

    def blocks(self, context: ReadContext) -> Iterator[bytes]:
        """A text file from its start, in blocks of whole lines of UTF-8."""
        stream: Any = self.handle
        if codec := compression(self.head()):
            stream = Decompressed(stream, codec, self.label, self.size)
        return line_blocks(stream, self.label, context)

    def members(self, notes: Notes, span: range | None = None) -> Iterator[TableFile]:
        """The tables in an archive, by name. `span` picks some of its entries."""
        archive = zipfile.ZipFile(self.handle)
        items = sorted(archive.infolist(), key=lambda item: item.filename)
        for item in items if span is None else items[span.start : span.stop]:
            verdict = None if item.is_dir() else len(items) == 1 or is_table(item.filename)
            label = f"{self.label}/{item.filename}"
            if verdict is False:
                notes.pass_over(NO_TABLES, label)
            if not verdict:
                continue
            path = f"{re.sub(r'(?i)[.]zip$', '', self.path)}/{item.filename}"
            try:
                handle = archive.open(item)
            except (RuntimeError, NotImplementedError):
                raise InputError(
                    f"{label} is encrypted or oddly compressed: unpack it first"
                ) from None
            with handle:
                yield TableFile(handle, item.compress_size, path, label)


def read_cells(
    data: bytes, label: str, options: ReadOptions | None = None, is_of_one_date: bool = False
) -> pd.DataFrame | dict[str, Any] | list[tuple[str, list[tuple[int, list[str]]]]]:
    """A small file's contents. Raises `ValueError` if it holds no table, or too large a one.

    Text and workbooks give each sheet's title, and its rows' line numbers and cells as written.
    Parquet and JSON state their own structure, and give a DataFrame or a dict.
    """
    file = TableFile(io.BytesIO(data), len(data), label, label)
    options, limit = options or ReadOptions(), SizeLimit(len(data), is_of_one_date)

    def rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
        found = csv_rows(text, delimiter, verbatim=delimiter != " ")
        return [(line, cells) for line, cells in found if line > (options.skip_rows or 0)]

    try:
        form = file.format()
        if form == "xlsx":
            limit.workbook(file.handle)
            found = sheets(file.handle, label, options.sheet)
            return [(title, rows(text.decode(), ",")) for title, text in found]
    except zipfile.BadZipFile:
        raise ValueError("the workbook is damaged") from None
    if form == "parquet":
        limit.parquet(file.handle)
        table = pd.read_parquet(file.handle)
        is_counted = isinstance(table.index, pd.RangeIndex) and table.index.name is None
        return table.set_index(table.columns[0]) if is_counted and table.shape[1] > 1 else table
    if form == "zip" or "\0" in (text := limit.text(file.blocks(ReadContext(options))).decode()):
        raise ValueError("save it as CSV, xlsx, Parquet or JSON")
    if re.match(r"\s*(\{|\[\s*[^\sA-Za-z])", text):
        record = parse_json(text, object_pairs_hook=_without_repeats)
        return pd.DataFrame(record) if isinstance(record, list) else record
    text = re.sub(r"\Asep=.\r?\n", "", text)
    given = options.delimiter and separator(options.delimiter)
    return [("", rows(text, given or _delimiter_of(text.splitlines()[options.skip_rows :])))]


def _delimiter_of(lines: list[str]) -> str:
    """The commonest outside quotes, where a cell may hold a list. Or spaces, if all else fails."""
    lines = [re.sub(r'"[^"]*"', "x", line) for line in lines[:: len(lines) // 5000 + 1]]
    found = commonest_delimiter(lines)
    filled = [line for line in lines if line.strip()]
    # A date, a tab and then "A,B,C" has a ragged count of commas, and one tab on every line.
    for mark in "\t;|":
        counts = {line.count(mark) for line in filled}
        if len(counts) == 1 and 0 not in counts and len({n.count(found) for n in filled}) > 1:
            return mark
    is_spaced = [re.fullmatch(r"\s*\S+( +[-+]?\d[-\d./%]*)+\s*", line) for line in filled[1:]]
    return " " if is_spaced and all(is_spaced) and not any(found in n for n in filled) else found


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = {}
    for name, value in pairs:
        if name in record:
            raise ValueError(f"it names {name!r} twice")
        record[name] = value
    return record


def compression(magic: bytes) -> str | None:
    if re.match(rb"BZh\d1AY&SY", magic):
        return "bz2"
    return next((name for start, name in _CODECS.items() if magic.startswith(start)), None)


class Decompressed(io.RawIOBase):
    """A decompressing stream that stops at the limit on expansion."""

    def __init__(self, raw: IO[bytes], codec: str, label: str, packed: int) -> None:
        self._raw, self._label, self._packed, self._count = raw, label, packed, 0
        self._stream: Any
        if codec == "xz":
            import lzma

            self._stream = lzma.LZMAFile(raw)  # noqa: SIM115
        else:
            import pyarrow as pa

            self._stream = pa.CompressedInputStream(pa.PythonFile(_Borrowed(raw), "r"), codec)

    def read(self, size: int = -1) -> bytes:
        if size < 0:
            return b"".join(iter(lambda: self.read(BLOCK_BYTES), b""))
        data = self._stream.read(size)
        self._count += len(data)
        limits.check_expansion(self._label, min(self._raw.tell(), self._packed), self._count)
        return data


class _Borrowed(io.RawIOBase):
    """Arrow closes what it is given, and the file may be read again."""

    def __init__(self, raw: IO[bytes]) -> None:
        self.read = raw.read  # type: ignore[method-assign,assignment]

    def readable(self) -> bool:
        return True


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, in which a line end is not one byte."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    head = head[:400]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def line_blocks(
    stream: Any, label: str, context: ReadContext, size: int | None = None
) -> Iterator[bytes]:
    """The next `size` bytes, or all, in blocks that end where lines do."""
    encoding = context.options.encoding
    try:
        for block in _whole_lines(_pieces(stream, encoding, size), label):
            if b"\r" in block and (b"\n" not in block[:65536] or b"\r\r\n" in block[:65536]):
                block = block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n")
                block = block.replace(b"\r", b"\n")
            if not block.isascii():
                block, encoding = _in_utf8(block.removeprefix(codecs.BOM_UTF8), encoding, context)
            yield block
    except UnicodeError as error:
        name = getattr(error, "encoding", encoding)
        raise InputError(f"{label} is not {name} text: name its `encoding`") from None


def _pieces(stream: Any, encoding: str | None, size: int | None) -> Iterator[bytes]:
    decoder = None
    first = True
    while data := stream.read(BLOCK_BYTES if size is None else min(size, BLOCK_BYTES)):
        if first and (name := encoding or wide_encoding(data)):
            decoder = codecs.getincrementaldecoder(name)()
        first = False
        size = None if size is None else size - len(data)
        yield decoder.decode(data).encode() if decoder else data
    if decoder:
        yield decoder.decode(b"", final=True).encode()


def _whole_lines(pieces: Iterator[bytes], label: str) -> Iterator[bytes]:
    held = next(pieces, b"")
    for piece in pieces:
        # A final CR may be half of a CRLF.
        end = held.rfind(b"\n") + 1 or held.rfind(b"\r", 0, -1) + 1
        if b'"' in held and held.count(b'"', 0, end) % 2:
            end = _before_open_quote(held, end)
        if end:
            yield held[:end]
        held = held[end:] + piece
        if len(held) > limits.LINE_BYTES and not _breaks_early(held):
            raise InputError(
                f"{label} has a line of more than {limits.LINE_BYTES >> 20} MiB, which is the "
                "limit: is it a table?"
            )
    if held:
        yield held


def _breaks_early(data: bytes) -> bool:
    return any(data.find(end, 0, limits.LINE_BYTES + 1) >= 0 for end in (b"\n", b"\r"))


def _before_open_quote(data: bytes, end: int) -> int:
    start = end
    for _ in range(100):
        start = data.rfind(b"\n", 0, max(start - 1, 0)) + 1
        if start and data.count(b'"', start, end) % 2:
            return start
    return end


def _in_utf8(block: bytes, encoding: str | None, context: ReadContext) -> tuple[bytes, str | None]:
    try:
        block.decode()
    except UnicodeDecodeError:
        mended = block.decode(errors="replace")
        stray = mended.count("\ufffd")
        if not encoding and 10 * stray < len(block) - len(mended):
            # UTF-8, with a letter or two pasted in from Latin-1.
            escaped = block.decode(errors="surrogateescape")
            return re.sub(
                "[\udc80-\udcff]", lambda m: chr(ord(m[0]) & 0xFF), escaped
            ).encode(), None
        encoding = encoding or _code_page(block)
        context.notes.guess(f"the encoding is {encoding} (`encoding`)")
        return block.decode(encoding, errors="replace").encode(), encoding
    return block, encoding


def _is_korean(text: str) -> bool:
    """Chinese read as Korean gives Chinese characters and rare syllables too."""
    letters = {letter for letter in text if letter.isalpha() and not letter.isascii()}
    syllables = all("가" <= letter <= "힣" for letter in letters)
    return syllables and len(letters) > 2 and 2 * len(letters & _COMMON_HANGUL) > len(letters)


def _code_page(block: bytes) -> str:
    """The code page that spells the most known column names, or else the likeliest one."""
    lines = block[:200_000].splitlines() + block[-2000:].splitlines()[1:]
    sample = b"\n".join([line for line in lines if not line.isascii()][:200]) or block
    known = {}
    for name in _CODE_PAGES:
        try:
            words = re.split(r"[,;\t|\n\"]", sample.decode(name))[:200]
        except UnicodeDecodeError:
            continue
        known[name] = sum(bool(role_of(word)) for word in words if not word.isascii())
    if known and max(known.values()):
        return max(known, key=known.__getitem__)
    # Accents stand alone among ASCII letters; other scripts come in runs.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) < 1.7 * len(runs):
        return "cp1252"
    # The common Chinese characters are pairs that begin with B0 to D7; Cyrillic fills C0 to FF.
    leads = b"".join(run[::2] for run in runs)
    paired = "gb18030" in known and all(len(run) % 2 == 0 and min(run) > 0xA0 for run in runs)
    if "cp949" in known and _is_korean(sample.decode("cp949")):
        return "cp949"
    if paired and sum(lead <= 0xD7 for lead in leads) >= 0.75 * len(leads):
        return "gb18030"
    if all(byte >= 0xC0 or byte in b"\xa8\xb8" for run in runs for byte in run):
        return "cp1251"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=list(known) or None).best()
    return best.encoding if best else "cp1252"
