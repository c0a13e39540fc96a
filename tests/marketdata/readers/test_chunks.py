"""Text that is split in bulk has the cells and line numbers that the csv module gives."""

from unittest.mock import patch

from hypothesis import example, given, settings
from hypothesis import strategies as st

from minvar.marketdata.readers import sheets
from minvar.marketdata.readers.sheets import Chunk, TextRows

CELLS = st.sampled_from(["", "1.5", "2024-01-02 16:00", " A", "B ", "é\u2028\x0c", "7"])
ROWS = st.lists(CELLS, min_size=3, max_size=3) | st.lists(CELLS, max_size=5)
LINES = st.tuples(ROWS.map(";".join), st.sampled_from(["\n", "\r\n", "\r"])).map("".join)


@settings(max_examples=150)
@example(["1;2\n", "3;4;5;6\n"], "", 1, 99)  # As many cells as two whole rows.
@example(['1;"2\n', '3";4\n', "5;6;7\n"], "", 3, 1)
@given(st.lists(LINES, max_size=8), CELLS, st.integers(1, 3), st.integers(1, 60))
def test_chunks_hold_the_same_rows(lines, last, first, letters):
    text = TextRows("".join([*lines, last]).encode(), "file", ";")
    with patch.object(sheets, "_CHUNK_LETTERS", letters):
        parts = list(text.chunks(first, 3))
    found = [row for part in parts for row in (part.rows() if isinstance(part, Chunk) else part)]
    assert found == [row for row in text() if row[0] >= first]


def test_whole_rows_without_quotes_need_no_list_each():
    (chunk,) = TextRows(b"a,b,c\r\n1,2,3\r\n4,,6\r\n", "file", ",").chunks(2, 3)
    assert (list(chunk.lines), chunk.columns([2, 1])) == ([2, 3], ["3", "2", "6", ""])
