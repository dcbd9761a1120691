"""Makes long tables quick: rows, or cells, that differ only in their digits are examined once.

Whether a row is a header, a comment or a total, and what a number's marks may mean, never depends on which digits it
has. So the first of each form stands for the rest, and an error still names the first line that has the fault.
"""

import csv
from collections.abc import Sequence
from dataclasses import dataclass, field
from io import BytesIO

import numpy as np
from jaxtyping import Float, Int

from jaxpop.tables.cells import tidy

_JOINT = "\x1f"  # Decoding rejects this character, so no cell holds it.
_DIGITS_TO_ONE = bytes.maketrans(b"0123456789", b"1" * 10)


def line_forms(lines: list[str]) -> list[bytes]:
    """Each line, with every run of digits, and a minus before one, as a single 1."""
    codes = np.frombuffer(_JOINT.join(lines).encode().translate(_DIGITS_TO_ONE) + b" ", np.uint8)
    this, digit_follows = codes[:-1], codes[1:] == ord("1")
    in_number = (this == ord("1")) | (this == ord("-"))
    return this[~(in_number & digit_follows)].tobytes().split(_JOINT.encode())


def first_of_each_form(cells: list[str]) -> list[int]:
    """Their positions, in order. The count of digits matters here, and so does a leading 0: 0.123 is no thousands."""
    text = (_JOINT + _JOINT.join(cells)).encode()
    if not text.isascii():
        return sorted(dict(zip(reversed(cells), range(len(cells) - 1, -1, -1), strict=True)).values())
    for lead in (_JOINT.encode(), b"-", b"+"):
        text = text.replace(lead + b"0", lead + b"\x00")
    forms = text.translate(_DIGITS_TO_ONE).split(_JOINT.encode())[1:]
    return sorted(dict(zip(reversed(forms), range(len(forms) - 1, -1, -1), strict=True)).values())


@dataclass(frozen=True)
class Repeats:
    """The lines of a text file that have the form of an earlier row, as they were written."""

    lines: Int[np.ndarray, " line"] = field(default_factory=lambda: np.zeros(0, int))
    texts: Sequence[str] = ()
    separator: str = _JOINT

    def cells(self, position: int) -> list[str]:
        rows = csv.reader(self.texts, delimiter=self.separator, skipinitialspace=True)
        return [tidy(row[position]) if position < len(row) else "" for row in rows]

    def plain_numbers(self, positions: list[int], width: int) -> list[Float[np.ndarray, " line"]] | None:
        """Columns without grouping marks or missing values, by pandas. None if a cell is no number after all."""
        import pandas as pd

        text = "\n".join(self.texts).encode()
        # Before 3.1, pandas rounds the last digit carelessly unless it is told otherwise.
        is_old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
        try:
            frame = pd.read_csv(
                BytesIO(text if self.separator == "," else text.replace(b",", b".")),
                sep=self.separator,
                names=range(width),
                usecols=positions,
                index_col=False,
                dtype=float,
                na_filter=False,
                skipinitialspace=True,
                engine="c",
                **({"float_precision": "round_trip"} if is_old else {}),
            )
        except ValueError:
            return None
        return [frame[position].to_numpy() for position in positions] if len(frame) == len(self.texts) else None
