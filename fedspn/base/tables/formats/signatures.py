"""What a file is, by its content: a format that fedspn reads, or another kind that it can name.

A pattern looks no further than a text's first line, or needs that line to be no header. So a
patient's row cannot make a table pass for something else.
"""

import re
from collections.abc import Collection

from fedspn.base.errors import InputError

HEAD_BYTES = 4096
_EXPORT = "export its table as CSV"
_RESAVE = "open it in a spreadsheet program, and save it as xlsx or CSV"
_UNPACK = "unpack it first"
_DECRYPT = "decrypt it first"
_ASK = "ask for the table as CSV or xlsx"
_Kind = tuple[str, str]
"""What a file is, and what to do about it."""

_FORMATS = {
    "gzip": (rb"\x1f\x8b", "a compressed file"),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", "a compressed file"),
    "xz": (rb"\xfd7zXZ\0", "a compressed file"),
    "zip": (rb"PK(\x03\x04|\x05\x06)", "a ZIP archive"),
    "xls": (rb"\xd0\xcf\x11\xe0", "a workbook or another Office document"),
    # A heading may begin with those letters too.
    "parquet": (rb"PAR1(?![\w,;|\t\r\n-])", "a Parquet table"),
    "sav": (rb"\$FL[23]", "an SPSS table"),
    "por": (rb"[^\r\n]{40}ASCII SPSS PORT", "an SPSS table"),
    "dta": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", "a Stata table"),
    "sas7bdat": (rb"\0{12}\xc2\xea\x81\x60", "a SAS table"),
    "xport": (rb"HEADER RECORD\*{7}LIB", "a SAS table"),
}
"""Those that fedspn reads, text aside. Each has its signature, and what to call such a file."""
_BINARY: dict[bytes, _Kind] = {
    rb"%PDF-": ("a PDF document", _ASK),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": ("an image", _ASK),
    rb"[^\r\n]{128}DICM": ("a DICOM image", _ASK),
    rb"SQLite format 3\0": ("a SQLite database", f"{_EXPORT}, or give a site a SQL query"),
    rb"[^\r\n]{8}DUCK[^\r\n]\0": ("a DuckDB database", _EXPORT),
    rb"\0\x01\0\0Standard (Jet|ACE) DB": ("a Microsoft Access database", _EXPORT),
    rb"PGDMP[\x01-\x08]": ("a PostgreSQL dump", _EXPORT),
    rb"[\x03\x30\x31\x83\x8b\xf5].[\x01-\x0c][\x01-\x1f].{8}\0\0": ("a dBase (dbf) table", _RESAVE),
    rb"RD[ABX][23]\n[ABX]\n": ("an R workspace (RData)", "save its table with R's write.csv"),
    rb"X\n\0\0\0[\x02\x03]\0[\x02-\x09]|A\n[23]\n[0-9]{6}\n": (
        "an R object (RDS)",
        "save it with R's write.csv",
    ),
    rb"ARROW1\0|FEA1\0|\xff{4}..\0\0": ("an Arrow (Feather) file", "save it as Parquet"),
    rb"Obj\x01": ("an Avro file", "save it as Parquet"),
    rb"ORC[\0-\x08\x11]": ("an ORC file", "save it as Parquet"),
    rb"PARE\x15": ("an encrypted Parquet file", _DECRYPT),
    rb"\x89HDF": ("an HDF5 file", _EXPORT),
    rb"MATLAB [57]\.[0-9] MAT": ("a MATLAB file", _EXPORT),
    rb"\x93NUMPY": ("a NumPy array", _EXPORT),
    rb"\x80[\x02-\x05]": ("a Python pickle", "save it as Parquet or CSV"),
    rb"\*\*COMPRESSED\*\*|LIB CONTROL ": ("a SAS CPORT file", "save it as sas7bdat or xpt"),
    rb"\0{12}\xc2\xea\x81\x63": ("a SAS catalogue of labels", "give the sas7bdat beside it"),
    rb"\x1c\0{7}ENCRYPTED": ("an encrypted SPSS file", "save it without a password"),
    rb"\x09[\0\x02\x04\x08][\x04-\x10]\0\0[\0-\x06][\x05\x10]": ("an early Excel file", _RESAVE),
    rb"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("compressed with Zstandard", _UNPACK),
    rb"\x04\x22\x4d\x18": ("compressed with LZ4", _UNPACK),
    rb"[^\r\n]{257}ustar[\0 ]": ("a tar archive", _UNPACK),
    rb"-----BEGIN PGP MESSAGE|age-encryption\.org/|Salted__": ("encrypted", _DECRYPT),
    rb"\0\x05\x16\x07": ("macOS's record of another file", "give the file without the `._`"),
    rb"\x7fELF|MZ\x90\0": ("a program", _ASK),
}
_MARKUP: dict[str, _Kind] = {
    r"<.*urn:schemas-microsoft-com:office:spreadsheet.*<(\w+:)?Worksheet|<\?xml.*<\?mso-app": (
        "an Excel 2003 XML spreadsheet",
        _RESAVE,
    ),
    r"<\?xml.*<office:document\b": ("a flat OpenDocument (XML) file", _RESAVE),
    r"(<[?!][^>]*>\s*)*<(!doctype html|(html|head|body|table|meta|div|style|script)[\s>])": (
        "a web page (HTML)",
        _RESAVE,
    ),
    r"<\?xml|<!--|<[a-z][\w:.-]*(\s[^<>]*)?>\s*<": ("an XML document", _EXPORT),
    r"\{\\rtf": ("a Rich Text (RTF) document", _ASK),
    r"version https://git-lfs": ("a Git LFS pointer", "fetch the file itself with `git lfs pull`"),
}
"""Texts that cannot be YAML or JSON either."""
_TEXT: dict[str, _Kind] = _MARKUP | {
    r"MIME-Version:|From: <Saved by": ("a saved web page (MHTML) or an email", _RESAVE),
    r'(\[\s*)?\{\s*"[^"\n]*"\s*:|\[\s*\[\s*["0-9]': ("a JSON document", _EXPORT),
    r"(MSH|FHS|BHS)\|\^~": ("a file of HL7 messages", _ASK),
    r"ID;P(WXL|SCALC|CALC)": ("a SYLK spreadsheet", _RESAVE),
    r"(%[^\n]*\n\s*)*@relation\s": ("a Weka (ARFF) file", _EXPORT),
    r"(--[^\n]*\n\s*)*(CREATE TABLE|INSERT INTO|BEGIN TRANSACTION|PRAGMA) ?[^,;\t]"
    r"|--\s+(--\s+)?(MySQL|MariaDB|PostgreSQL database) dump": ("a SQL script", _EXPORT),
    r"(#[^\n]*\n\s*)*fields:\s*(#[^\n]*\n\s*)*(-\s|\[)": ("a schema", "give it with --schema"),
}
_ZIPPED: dict[str, _Kind] = {
    "xl/workbook.bin": ("an Excel binary workbook (xlsb)", _RESAVE),
    "word/document.xml": ("a Word document", _ASK),
    "ppt/presentation.xml": ("a PowerPoint presentation", _ASK),
    "Index/Document.iwa": ("an Apple Numbers or Pages document", _EXPORT),
    "outputViewer0000000000.xml": ("SPSS's output (spv)", "give the sav file"),
}
_COMPOUND: dict[str, _Kind] = {
    "EncryptedPackage": ("an Office file that is locked with a password", "save it without one"),
    "WordDocument": ("a Word document", _ASK),
    "PowerPoint Document": ("a PowerPoint presentation", _ASK),
    "__substg1.0_": ("an Outlook message", "save its attachment"),
}


def wrong_kind(label: str, what: str, advice: str) -> InputError:
    return InputError(f"{label} is {what}, which fedspn does not read as a table; {advice}")


def format_of(head: bytes) -> str | None:
    """The name of the format that fedspn reads a file that begins so in. None for text."""
    return next((name for name, (sign, _) in _FORMATS.items() if re.match(sign, head, re.S)), None)


def other_kind(head: bytes) -> _Kind | None:
    """What a file that begins so is, if it is known not to be a table that fedspn reads."""
    return _kind_among(head, _TEXT)


def kind_unlike_yaml(head: bytes) -> str | None:
    """What a file that begins so is, if it is known to be neither YAML nor JSON."""
    if name := format_of(head):
        return _FORMATS[name][1]
    return kind[0] if (kind := _kind_among(head, _MARKUP)) else None


def _kind_among(head: bytes, texts: dict[str, _Kind]) -> _Kind | None:
    for signature, kind in _BINARY.items():
        if re.match(signature, head, re.S):
            return kind
    # These signatures are ASCII, so without its zeros and marks, UTF-16 fits them too.
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").decode("latin-1")
    return next((kind for sign, kind in texts.items() if re.match(sign, text, re.S | re.I)), None)


def other_zipped_kind(names: Collection[str]) -> _Kind | None:
    """As `other_kind`, for a zip file with these members."""
    return next((kind for name, kind in _ZIPPED.items() if name in names), None)


def other_compound_kind(content: bytes) -> _Kind | None:
    """As `other_kind`, for a file in the container of Office 97 that holds no workbook."""
    found = (kind for name, kind in _COMPOUND.items() if name.encode("utf-16-le") in content)
    return next(found, None)
