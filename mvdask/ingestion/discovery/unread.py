"""The formats that mvdask does not read, so that a message can name them."""

from __future__ import annotations

import re

from mvdask.errors import InputError

READ = "CSV, TSV, Parquet, Feather, xlsx, NetCDF or HDF5"
_BY_PANDAS = "read it with pandas, and pass the DataFrame or save it as Parquet"
_EXPORT = "save it as CSV or Parquet with the program that wrote it"
# Each format's name, extensions, first bytes, and the way to its data.
_FORMATS = (
    ("an old Excel workbook (.xls)", "xls", rb"\xd0\xcf\x11\xe0", "save it as xlsx"),
    ("a binary or OpenDocument workbook", "xlsb ods", None, "save it as xlsx"),
    ("a Python pickle", "pkl pickle joblib", rb"\x80[\x02-\x05]", f"if you trust it, {_BY_PANDAS}"),
    ("a NumPy file", "npy npz", rb"\x93NUMPY", "load it, and pass the array"),
    ("an SQLite database", "sqlite sqlite3 db", rb"SQLite format", _BY_PANDAS),
    ("a DuckDB database", "duckdb", rb".{8}DUCK", _EXPORT),
    ("a Stata file", "dta", rb"<stata_dta>", _BY_PANDAS),
    ("a SAS file", "sas7bdat xpt", rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*", _BY_PANDAS),
    ("an SPSS file", "sav", rb"\$FL[23]", _BY_PANDAS),
    ("an ORC file", "orc", rb"ORC[^ -~]", _BY_PANDAS),
    ("an Avro file", "avro", rb"Obj\x01", _EXPORT),
    ("a MATLAB file", "mat", rb"MATLAB \d", _EXPORT),
    ("an R data file", "rds rda rdata fst", rb"RD[AXB][23]\n|X\n\0\0\0", _EXPORT),
    ("a Databento DBN file", "dbn", rb"DBN[\x01-\x07]", _EXPORT),
    ("a dBase file", "dbf", None, _EXPORT),
    ("a trading terminal's binary history", "hst fxt bi5 lc1 lc5 day scid ncd", None, _EXPORT),
    ("a binary file, such as Qlib's features", "bin", None, _EXPORT),
    ("a 7z or RAR archive", "7z rar", rb"7z\xbc\xaf|Rar!\x1a", "unpack it first"),
    ("a tar archive", "tar tgz", rb".{257}ustar", "unpack it first"),
    ("a PDF document", "", rb"%PDF", _EXPORT),
    ("an HTML or XML document", "", rb"\s*<(?i:!|\?xml|html|head|table)", _BY_PANDAS),
    ("a JSON document", "json jsonl ndjson", rb"\s*(\{|\[\s*[\[{\"\d\]])", _BY_PANDAS),
)
_BY_EXTENSION = {each: (name, cure) for name, ends, _, cure in _FORMATS for each in ends.split()}


def by_extension(path: str) -> tuple[str, str] | None:
    """The name and cure of the unread format of data that a path's extension stands for."""
    stem = re.sub(r"\.(gz|zst|bz2|xz|zip)$", "", path.lower())
    return _BY_EXTENSION.get(stem.rpartition(".")[2]) if "." in stem else None


def by_content(head: bytes) -> tuple[str, str] | None:
    """The same, by a file's first bytes."""
    found = (each for each in _FORMATS if each[2] and re.match(each[2], head, re.DOTALL))
    return next(((name, cure) for name, _, _, cure in found), None)


def unread_error(label: str, name: str, cure: str = _EXPORT) -> InputError:
    return InputError(f"{label} is {name}, which mvdask does not read: {cure}")


def is_fixed_width(lines: list[str]) -> bool:
    """Whether the lines are records of one length, with numbers run together."""
    body = [line for line in lines[1:-1] if line.strip()]
    if len(body) < 2 or len({len(line) for line in body}) > 1:
        return False
    return all(re.search(r"(?<![\d.,])\d{20}", line) for line in body)
