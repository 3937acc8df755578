"""Damaged copies of a text file, for fuzzing."""

import re

from hypothesis import strategies as st

_ODD = [
    *["", " ", "\n", "\n\n", "0", "-1", "1", "2", "180", "999999999999", "1e308", "1e-320", "nan"],
    *["X", "Bq", "H", "S", "SP", "END", "*", "****", "$end", "$$$$", "=", ",", ";", "(", ")", "#"],
    *["-", ".", "\u00b2", "\u0663", "\u0130", "\u017f", "__import__('os')"],
]


@st.composite
def damaged(draw, content):
    pieces = re.split(r"(\s+)", content)
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(pieces)))
        length = draw(st.sampled_from([0, 1, 1, 1, 2, 8, len(pieces)]))
        replacement = st.sampled_from(_ODD) | st.sampled_from(pieces) | st.text(max_size=3)
        pieces[start : start + length] = [draw(replacement)]
    return "".join(pieces).encode(errors="replace")
