from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from clsgd_lightning import UserError, sketch_dataset
from clsgd_lightning.formats.tables import read_table
from clsgd_lightning.signals.arrays import ArrayDataset

ROWS = np.array([[0.5, -1.25, 3.0], [2.0, 0.125, -4.5], [1e-3, 7.0, 8.75], [6.5, 2.5, 1.0]])


def read(text, **options):
    Path("t.csv").write_text(text)
    return read_table(Path("t.csv"), **options)


@given(
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", "."), (", ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.lists(st.booleans(), min_size=4, max_size=4),
)
def test_spreadsheet_dialects_read_alike(marks, encoding, newline, extras):
    (delimiter, decimal), (title, header, gaps, trailing) = marks, extras
    lines = [delimiter.join(str(value).replace(".", decimal) for value in row) + delimiter * trailing for row in ROWS]
    lines[2:2] = ["", delimiter * 2] * gaps
    lines = ["Mesures d'été", ""] * title + [delimiter.join("xyé")] * header + lines + [""] * gaps
    Path("t.csv").write_bytes(newline.join(lines).encode(encoding))
    np.testing.assert_array_equal(read_table(Path("t.csv"))[0], ROWS)


def test_text_and_npy_give_the_same_sketch():
    np.save("a.npy", ROWS)
    Path("b.csv").write_text(
        "Run;2024\nx;y;z\n" + "\n".join(";".join(map(str, row)) for row in ROWS).replace(".", ","), "utf-16"
    )
    first, second = (sketch_dataset(ArrayDataset(name), 20) for name in ("a.npy", "b.csv"))
    assert torch.equal(first.values, second.values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n\n3,NaN\n5,6\n", "line 4: 'NaN'"),
        ("nan,nan\n1,2\n3,4\n", "line 1: 'nan'"),
        ("1,2\n3\n5,6\n", "line 2: 1 cells"),
        ("1,2\n3,4,9\n5,6\n", "line 2: 3 cells"),
        ("1\n3,4\n5,6\n", "line 1: 1 cells"),
        ("1,oops\n3,4\n5,6\n", "line 1: 'oops'"),
        ("1,2\n#N/A,4\n5,6\n", "line 2: '#N/A'"),
        ("1,2,3\n4,,6\n7,8,9\n", "line 2: ''"),
        ("1,234;5\n2,500;6\n", "decimals or thousands"),
        (",x,y\n0,1.5,2\n1,3.5,4\n", "row index"),
        ("0,1\n1.5,2.5\n", "header or a point"),
        ("x,y,z\n1,2,\n3,4,\n", "'z' has no values"),
        ("x,y\n", "no rows of numbers"),
        ("", "no rows of numbers"),
    ],
)
def test_bad_tables_are_named_by_line(text, message):
    with pytest.raises(UserError, match=message):
        read(text)


def test_options_settle_what_is_ambiguous():
    assert read("1,234;5\n2,500;6\n", decimal="comma")[0].tolist() == [[1.234, 5], [2.5, 6]]
    assert read("0,1\n1.5,2.5\n", header=True)[0].tolist() == [[1.5, 2.5]]
    assert read("0,1\n1.5,2.5\n", header=False)[0].tolist() == [[0, 1], [1.5, 2.5]]


def test_npy_files_are_never_unpickled_and_nan_is_named():
    np.save("objects.npy", np.array([{}], object))
    np.save("gap.npy", np.array([[1.0, 2], [3, np.nan]]))
    for name, message in (("objects.npy", "not a whole .npy file of numbers"), ("gap.npy", "row 1")):
        with pytest.raises(UserError, match=message):
            read_table(Path(name))
