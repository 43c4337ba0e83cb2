import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hjdc import InputError
from hjdc.reading.tables import read_matrix, read_points


def read(folder, text, dim=2, with_time=True, encoding="utf-8"):
    path = folder / "points.csv"
    path.write_bytes(text.encode(encoding))
    x, t = read_points(path, dim, with_time)
    return np.column_stack([x, t]) if with_time else x


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-0.5,0.25\n1,2,0.1",
        "1/2, -.5, 1/4\n\n1, 2*1, 1e-1\n,,\n",
        "Run 3, café\n\nT;X2;X1\n0,25;-0,5;0,5\n0,1;2;1\n",
        "# t x0 x1\n0.25 0.5 -0.5\n0.1   1  2  # last\n",
        "0,5 -0,5 0,25\n1,0 2,0 0,1\n",
        "sep=;\nx;y;time (s)\n0.5;-0.5;0.25;\n1;2;0.1;\n",
        ',x[0],x[1],t\n0,"0.5",-0.5,0.25\n1,1,2,0.1\n',
        "label\tx_1\tx_0\tt\na\t-0.5\t0.5\t0.25\nb\t2\t1\t0.1\n",
        ",x0,x1,,t\n,m,m,,s\n,0.5,-0.5,,0.25\n,1,2,,0.1\n",
        "angle,speed,t\n0.5,-0.5,0.25\n1,2,0.1\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, text):
    assert read(tmp_path, text).tolist() == [[0.5, -0.5, 0.25], [1, 2, 0.1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n1,2\n1,2,3\n", "line 2 has 2 values"),
        ("1,2,3\n1,,3\n", "line 2 has ''"),
        ("1,2,3\n1,nan,3\n", "line 2 has 'nan'"),
        ("one,two,3\n1,2,3\n1,2,3\n", "line 1"),
        ("x0,x1,t\n1,2,3\ntotal,a,b\n", "line 3"),
        ("x0,x1,t\n2024-01-02,2,3\n", "line 2"),
        ("1,5;2.5;3\n", "one decimal mark"),
        ("x0,x0,t\n1,2,3\n", "line 1 names a column twice"),
        ("x0,x2,t\n1,2,3\n", "line 1 names x0, x2"),
        ("x0,x1,t\n1,2,3\n#N/A,2,3\n", "line 3 has '#N/A'"),
        ("1,(2.5),3\n", "line 1"),
        ("1,2\n3,4\n", "--time"),
        ("", "no rows"),
    ],
)
def test_wrong_tables_name_the_line_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_a_skipped_title_is_reported(tmp_path, caplog):
    read(tmp_path, "My points\n1,2,3\n")
    assert "line 1 is read as a title" in caplog.text


def test_arrays_are_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}, 1]], dtype=object))
    with pytest.raises(InputError, match="not a readable"):
        read_points(tmp_path / "a.npy", 2, False)


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(
    data=st.data(),
    dim=st.integers(1, 4),
    dialect=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " ."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Température"], ["# a comment"]]),
    has_header=st.booleans(),
)
def test_any_dialect_reads_back(
    tmp_path_factory, data, dim, dialect, encoding, newline, title, has_header
):
    row = st.lists(st.floats(-1e9, 1e9), min_size=dim + 1, max_size=dim + 1)
    table = data.draw(st.lists(row, min_size=1, max_size=5))
    order = data.draw(st.permutations(range(dim + 1))) if has_header else range(dim + 1)
    names = [*(f"X{i}" for i in range(dim)), "t"]
    cells = [names] * has_header + [[repr(v).replace(".", dialect[1]) for v in r] for r in table]
    text = newline.join(title + [dialect[0].join(line[i] for i in order) for line in cells])
    assert read(tmp_path_factory.getbasetemp(), text, dim, True, encoding).tolist() == table


@pytest.mark.parametrize(
    "text",
    [
        "# t q1 q2\n0.25 0.5 -0.5\n0.1 1 2\n",
        "# time angle speed\n0.25 0.5 -0.5\n0.1 1 2\n",
        "# t, x0, x1\n0.25 0.5 -0.5\n0.1 1 2\n",
        "# t x0 x1\n0.25,0.5,-0.5\n0.1,1,2\n",
        "# t x0 x1\n\n0.25 0.5 -0.5\n0.1 1 2\n",
        "# t x0 x1\n# s m m\n0.25 0.5 -0.5\n0.1 1 2\n",
        "# t x0 x1\ns m m\n0.25 0.5 -0.5\n0.1 1 2\n",
        "# Columns: t [s]; x [m]; y [m]\n# written by a script\n0.25 0.5 -0.5\n0.1 1 2\n",
        "0,1,2\n0.5,-0.5,0.25\n1.0,2.0,0.1\n",
        ",0,1,2\n0,0.5,-0.5,0.25\n1,1,2,0.1\n",
        "id,x0,x1,t\n#1,0.5,-0.5,0.25\n#2,1,2,0.1\n",
        "#1,0.5,-0.5,0.25\n#2,1,2,0.1\n",
        "q1,q2,weight,t\n0.5,-0.5,7,0.25\n1,2,8,0.1\n",
    ],
)
def test_a_header_is_not_lost_and_not_taken_for_a_point(tmp_path, text):
    assert read(tmp_path, text).tolist() == [[0.5, -0.5, 0.25], [1, 2, 0.1]]


def test_what_is_ambiguous_is_said(tmp_path, caplog):
    assert read(tmp_path, 'x0,x1,t\n"1,200",0.5,0.25\n3.5,0.1,0.2\n')[0, 0] == 1200
    assert "separates thousands" in caplog.text
    with pytest.raises(InputError, match="ambiguous"):
        read(tmp_path, 'x0,x1,t\n"1,200",5,1\n')
    assert len(read(tmp_path, "0,1,2\n3,4,5\n")) == 2 and "If it numbers the columns" in caplog.text
    assert len(read(tmp_path, "1,2,3\n#4,5,6\n")) == 1 and "behind a #" in caplog.text


def test_a_long_table_is_read_whole_and_its_late_lines_are_checked(tmp_path):
    table = np.random.default_rng(0).normal(size=(20_000, 3))
    lines = [",".join(map(repr, row)) for row in table.tolist()]
    lines[9000], table[9000] = "1/2, 1, 2  # by hand", [0.5, 1, 2]
    assert np.array_equal(read(tmp_path, "\n".join(lines)), table)
    for bad in ("1,2", "1,2,3,4", "1,inf,3"):
        with pytest.raises(InputError, match="line 15001 "):
            read(tmp_path, "\n".join([*lines[:15000], bad, *lines[15000:]]))


@pytest.mark.parametrize(
    ("text", "wanted", "note"),
    [
        ("0,5\n1,5\n", [[0, 5], [1, 5]], "decimal comma"),
        ("2,1;\n1,3;\n", [[2, 1], [1, 3]], "decimal comma"),
        ("2 1 0.5;\n1 3 4\n", [[2, 1, 0.5], [1, 3, 4]], None),
        ("2, 1\n1, 3\n", [[2, 1], [1, 3]], None),
        ("1 250\t2\n3 000,5\t4\n", [[1250, 2], [3000.5, 4]], "thousands"),
        ("1\u202f250;2\n3;4\n", [[1250, 2], [3, 4]], "thousands"),
        ("1 25\t2\n3 0\t4\n", [[1, 25, 2], [3, 0, 4]], None),
        ('"V1" "V2"\n"1" 2 1\n"2" 1 3\n', [[2, 1], [1, 3]], "rows' names"),
    ],
)
def test_matrices_as_other_programs_write_them(tmp_path, caplog, text, wanted, note):
    (path := tmp_path / "A.txt").write_text(text, "utf-8")
    assert read_matrix(path).tolist() == wanted
    assert note in caplog.text if note else not caplog.text
