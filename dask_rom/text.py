"""Text files as people save them."""

import codecs

from dask_rom.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, source: str) -> tuple[str, bool]:
    """Return a file's text with plain newlines, and whether its encoding is certain.

    A file that is neither UTF-8 nor UTF-16/32 is in a code page that it does not name. It is
    read as Windows-1252, and the caller must refuse non-ASCII text wherever that text matters.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data:
        odd_zeros, even_zeros = data[1::2].count(0), data[::2].count(0)
        if max(odd_zeros, even_zeros) < len(data) / 4:
            raise InputError(f"{source} is not a text file.")
        encoding = "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    try:
        text, certain = data.decode(encoding), True
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{source} is not valid {encoding}. Save it as UTF-8.") from None
        text, certain = data.decode("cp1252", errors="replace"), False
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n"), certain
