import numpy as np
import pytest

import jaxsar
from jaxsar.io.columns import read_columns, read_series, write_rows


@pytest.mark.parametrize(
    "text",
    [
        "time,x\n0.5,1200\n1.5,3.25\n",
        'time,x\n0.5,"1,200"\n1.5,3.25\n',
        "Run 2\r\n\r\nX (m);Time (s)\r\n1.200;0,5\r\n3,25;1,5\r\n",
        "# a comment\n# t x\n0.5   1200\n# another\n  1.5 3.25",
        "0.5\t1200\n1.5\t3.25\n",
        "time (ns);x\n500.000.000;1200\n1 500 000 000;3,25\n",
        "t_ms|x\n500|1 200\n1500|3.25\n",
    ],
)
def test_a_series_reads_alike_however_it_was_saved(tmp_path, text):
    (tmp_path / "table").write_bytes(text.encode("utf-8-sig"))
    times, values, _ = read_series(tmp_path / "table", lambda titles: titles[:1], frame_rate=1)
    np.testing.assert_allclose(np.c_[times, values], [[0.5, 1200], [1.5, 3.25]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,x\n#DIV/0!,1\n1,2\n", "line 2: '#DIV/0!' under time"),
        ("time,x\n1,1\n0,2\n", "line 3: time runs backwards"),
        ("PK\x03\x04", "is not readable text"),
        ("time,x\n0,1\n20,2\n", "names no unit of time.*--frame-rate"),
    ],
)
def test_a_spoilt_series_is_refused(tmp_path, text, message):
    (tmp_path / "table").write_text(text)
    with pytest.raises(jaxsar.InputError, match=message):
        read_series(tmp_path / "table", lambda titles: titles)


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_rows(tmp_path / "table.csv", ["name", "value"], [("=1+1", -2.5)])
    assert (tmp_path / "table.csv").read_text() == "name,value\n'=1+1,-2.5\n"
    assert read_columns(tmp_path / "table.csv", ["value"]) == -2.5


@pytest.mark.parametrize(
    ("title", "second"),
    [("Time (msec)", 1e3), ("t [\N{MICRO SIGN}s]", 1e6), ("time_ns", 1e9), ("t/s", 1), ("tms", 1e3)],
)
def test_a_series_is_timed_in_the_unit_of_its_title(tmp_path, title, second):
    (tmp_path / "table").write_text(f"x;{title}\n7;{second}\n8;{2 * second}\n", "utf-8")
    np.testing.assert_allclose(read_series(tmp_path / "table", lambda titles: titles)[0], [1, 2])


def test_a_note_in_a_vicon_header_is_passed_over(tmp_path):
    text = "Trajectories\n100\n,,top,,\nSecond try\nFrame,Sub Frame,X,Y,Z\n,,mm,mm,mm\n1,0,100,200,900\n"
    (tmp_path / "take.csv").write_text(text)
    np.testing.assert_allclose(jaxsar.read_take(tmp_path / "take.csv").positions, [[[0.1, 0.2, 0.9]]])
