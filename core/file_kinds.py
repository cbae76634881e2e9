"""Names the files that are given in place of text by mistake, from their first bytes."""

import re

HEAD = 4096  # bytes, which is all that `kind` needs
IMAGE = "an image"
BINARY = "a binary file, not text"

_SIGNATURES = {
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|BM.{4}\0{4}|II\*\0|MM\0\*|RIFF.{4}WEBP|P[1-6]\s+[#\d]": IMAGE,
    rb"%PDF-": "a PDF document, not plain text",
    rb"\{\\rtf": "a rich-text document; save it as plain text",
    rb"PK\x03\x04": "a ZIP archive (as .npz, .xlsx and .docx files are), not text",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd": "a compressed file; unpack it first",
    rb"SQLite format 3": "an SQLite database, not text",
    rb"\x93NUMPY": "a NumPy array, not text",
    rb"MATLAB \d\.\d MAT-file|\x89HDF": "a MATLAB or HDF5 file, not text",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file itself with `git lfs pull`",
    rb"(?i)\s*<(!doctype html|html)": "a web page; download the raw file instead",
    rb"([\t-~]\0){4}|(\0[\t-~]){4}": "UTF-16 with no byte-order mark; save it as UTF-8",
    rb".*?[\0-\x08]": BINARY,
}


def kind(head: bytes, signatures: dict[bytes, str] = _SIGNATURES) -> str | None:
    """What a file that begins with these bytes is, to follow "is"; None if it may be text of ours."""
    return next((name for pattern, name in signatures.items() if re.match(pattern, head, re.DOTALL)), None)
