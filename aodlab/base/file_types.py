"""The recognition of a file's type from its first bytes, so that an error can say what an unreadable file is."""

_SIGNATURES = {
    b"\x89PNG": "a PNG picture",
    b"\xff\xd8\xff": "a JPEG picture",
    b"II*\0": "a TIFF picture",
    b"MM\0*": "a TIFF picture",
    b"GIF8": "a GIF picture",
    b"SIMPLE  =": "a FITS picture",
    b"Andor Technology": "an Andor SIF file",
    b"%PDF": "a PDF document",
    b"\x1f\x8b": "a gzip archive",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!": "a RAR archive",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"\x89HDF": "an HDF5 file",
    b"PAR1": "a Parquet table",
    b"ARROW1": "a Feather table",
    b"TDSm": "a LabVIEW TDMS file",
    b"CPYA": "an Origin project",
    b"CPYUA": "an Origin project",
    b"SQLite format": "an SQLite database",
    b"<?xml": "an XML document",
    b"<!DOCTYPE": "a web page",
    b"<html": "a web page",
    b"version https://git-lfs": "a Git LFS pointer, not the data",
    **{bytes([0x80, protocol]): "a Python pickle, which could run code" for protocol in range(2, 6)},
}
_ZIP_SIGNATURE = b"PK\x03\x04"


def is_workbook(content: bytes) -> bool:
    """Return whether the content looks like an xlsx workbook. Other Office documents pass this test too."""
    return content.startswith(_ZIP_SIGNATURE) and (b"xl/" in content or b"[Content_Types].xml" in content)


def describe_file_type(content: bytes) -> str | None:
    """Return a description of the file's type, such as "a PDF document", or None if the type is unknown."""
    if content.startswith(_ZIP_SIGNATURE):
        if b"opendocument.spreadsheet" in content[:200]:
            return "an OpenDocument spreadsheet"
        return "an Office document" if is_workbook(content) else "a zip archive"
    for signature, description in _SIGNATURES.items():
        if content.startswith(signature):
            return description
    return None
