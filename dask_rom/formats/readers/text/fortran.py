"""Numbers as Fortran prints them, which C's parsers take for other numbers, or for two.

They have D or Q for the E; no letter before an exponent of three digits, as in ``0.5-100``; and in
fixed columns no space before a minus sign. List-directed output writes ``3*0.0`` for three zeros.
"""

import re
import warnings

import numpy as np

from dask_rom.errors import InputError

#: What only Fortran writes. Without a point, 2020Q1 is a quarter and 1d3 is hexadecimal.
FORTRAN_NUMBER = r"[-+]?(?:\d+\.\d*|\.\d+)(?:[dq][-+]?\d+|(?<=\d)[-+][1-3]\d\d)|[-+]?\d+d[-+]\d+"
#: The place between two numbers in fixed columns, such as ``1.0E+00-2.0E+00``.
JOINT = re.compile(r"(?<=[EeDd][-+]\d\d)(?=-\d?\.\d)")

_ALONE = re.compile(
    rf"""(?:(?<![^\s,>("'*=])|(?<=\d)(?=-))(?:{FORTRAN_NUMBER})(?![^\s,;<)"'-])""".encode(),
    re.IGNORECASE,
)
_EXPONENT = re.compile(r"[dq]|(?<=\d)(?=[-+])", re.IGNORECASE)
_LETTER = re.compile(rb"(?<=[\d.])[dDqQ](?=[-+]?\d)")
_JOINED = re.compile(rb"(?<=\d)(?=-\d*\.\d)")
_REPEATED = re.compile(rb"(?<!\S)(\d+)\*(\S+)")
#: Turns each digit into 0, and all else that may follow one in Fortran alone into D.
_CLASSES = bytes.maketrans(b"123456789.dqQ+-", b"0000000000DDDDD")


def with_plain_exponents(text: bytes) -> bytes:
    """Return text in which every number that stands alone has its exponent after an E."""
    if not _may_be_fortran(text):
        return text
    return _ALONE.sub(lambda number: _EXPONENT.sub("E", number[0].decode()).encode(), text)


def to_float(number: str) -> float:
    """Return the value of one number."""
    return float(_EXPONENT.sub("E", number))


def read_numbers(text: bytes, most: int, dtype: type = float) -> np.ndarray:
    """Return the numbers between spaces or commas. Repeats may add up to `most` of them."""
    text = text.replace(b",", b" ")
    if _may_be_fortran(text):
        text = with_plain_exponents(_JOINED.sub(b" ", _LETTER.sub(b"E", text)))
    if b"*" in text:
        if sum(int(match[1]) for match in _REPEATED.finditer(text)) > most:
            raise InputError(f"it has more than the {most} numbers that are expected")
        text = _REPEATED.sub(lambda match: (match[2] + b" ") * int(match[1]), text)
    if not text or text.isspace():  # NumPy would find -1 in it
        return np.empty(0, dtype)
    try:
        with warnings.catch_warnings(action="error"):  # before 2.3, NumPy warned and stopped there
            return np.fromstring(text, dtype, sep=" ")
    except (DeprecationWarning, ValueError):
        word = next((word for word in text.split() if not _is_number(word, dtype)), b"")
        raise InputError(f"{word.decode('latin-1')!r:.40} stands where a number should") from None


def _may_be_fortran(text: bytes) -> bool:
    """Tell quickly. The regular expressions take a second for every 20 MB."""
    classes = np.frombuffer(text.translate(_CLASSES), np.uint8)
    return bool(((classes[:-1] == ord("0")) & (classes[1:] == ord("D"))).any())


def _is_number(word: bytes, dtype: type) -> bool:
    try:
        dtype(word)
    except ValueError:
        return False
    return True
