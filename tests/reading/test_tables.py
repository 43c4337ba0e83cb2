import random
from collections import Counter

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
        '"x0" "x1" "t"\n"1" 0.5 -0.5 0.25\n"2" 1 2 0.1\n',
        "# time of flight\n0.5 \u22120.5 0.25\n1 2 0.1\n",
        "q1,q2,weight,t\n0.5,-0.5,7,0.25\n1,2,8,0.1\n",
    ],
)
def test_a_header_is_not_lost_and_not_taken_for_a_point(tmp_path, text):
    assert read(tmp_path, text).tolist() == [[0.5, -0.5, 0.25], [1, 2, 0.1]]


def test_a_long_table_is_read_whole_and_its_late_lines_are_checked(tmp_path):
    table = np.random.default_rng(0).normal(size=(20_000, 3))
    lines = [",".join(map(repr, row)) for row in table.tolist()]
    lines[9000], table[9000] = "1/2, 1, 2  # by hand", [0.5, 1, 2]
    assert np.array_equal(read(tmp_path, "\n".join(lines)), table)
    for bad in ("1,2", "1,2,3,4", "1,inf,3"):
        with pytest.raises(InputError, match="line 15001 "):
            read(tmp_path, "\n".join([*lines[:15000], bad, *lines[15000:]]))


def matrix(folder, text, encoding="utf-8"):
    (path := folder / "A.txt").write_bytes(text.encode(encoding))
    return read_matrix(path).tolist()


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("2 1 0.5;\n1 3 4\n", [[2, 1, 0.5], [1, 3, 4]]),
        ("1 -2; 3 -4\n", [[1, -2], [3, -4]]),
        ("2, 1\n1, 3\n", [[2, 1], [1, 3]]),
        ("0.0,1\n0,0\n", [[0, 1], [0, 0]]),
        ("0,1\n5.0,6.5\n", [5, 6.5]),
        (",0,1\n0,5,6\n1,7,8\n", [[5, 6], [7, 8]]),
        ("100,200,300\n400,500,600\n", [[100, 200, 300], [400, 500, 600]]),
        ('"1,200",0.5\n3.5,1\n', [[1200, 0.5], [3.5, 1]]),
        ("1\u202f250;2\n3;4\n", [[1250, 2], [3, 4]]),
        ("1 250;2\n3 000,5;4\n", [[1250, 2], [3000.5, 4]]),
        ("1 25\t2\n3 0\t4\n", [[1, 25, 2], [3, 0, 4]]),
        ('"V1" "V2"\n"1" 2 1\n"2" 1 3\n', [[2, 1], [1, 3]]),
        ("Springs\n2026-01-02\n1 2\n2 5\n", [[1, 2], [2, 5]]),
        ("Springs,,\n,,\n2,1,0.5\n", [2, 1, 0.5]),
        ("The 2 springs of my chain\n2 1\n1 3\n", [[2, 1], [1, 3]]),
        (",,\n,2,1,\n,1,3,\n", [[2, 1], [1, 3]]),
    ],
)
def test_matrices_as_other_programs_write_them(tmp_path, text, wanted):
    assert matrix(tmp_path, text) == wanted


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,,3.5,4.5\n,,,\n4.5,,6.5,7.5\n", "line 1 has ''"),
        ("1\t\t3\n4\t\t6\n", "line 1 has ''"),
        (",2,3\n4,5,6\n", "line 1 has a hole"),
        ("1,2,\n4,5,6\n", "line 2 has 3 values"),
        ("NA,NA,NA\n4.5,5.5,6.5\n", "line 1 has 'NA'"),
        ("-,-,-\n4.5,5.5,6.5\n", "line 1 is neither"),
        ("?,?,1.5\n4.5,5.5,6.5\n", "line 1 has"),
        ("0,1,2\n5,6,7\n8,9,4\n", "line 1 is ambiguous: .*above 2×3 .* or be a first row"),
        ("0,1\n-2.5,0.3\n", "line 1 is ambiguous"),
        ("0,1\n5,6\n", "ambiguous"),
        ("0,5\n1,5\n", r"as 2×2 .*\[\[0.0, 5.0\].* or as 2 numbers .*0.5, 1.5"),
        ("1,200\t2\n3\t4\n", "ambiguous.*1200.*1.2,"),
        ("My springs\n1 2 3\n2 5 6\n", "line 1 is ambiguous"),
    ],
)
def test_a_matrix_with_a_hole_or_two_meanings_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        matrix(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("h,v\n\u201310,\u20132\n10,-2\n", [[-10, -2], [10, -2]]),
        ("V (m/s);H\n-2;10\n", [[10, -2]]),
        ("x1,x0\n-2,10\n", [[10, -2]]),
        ("v,height\n-2,10\n", None),
        ("# v height\n-2 10\n", None),
    ],
)
def test_a_header_names_all_states_or_none(tmp_path, text, wanted):
    (path := tmp_path / "points.csv").write_text(text, "utf-8")
    if wanted:
        assert read_points(path, 2, False, ("h", "v"))[0].tolist() == wanted
    else:
        with pytest.raises(InputError, match="line 1 names only some of the states h, v"):
            read_points(path, 2, False, ("h", "v"))


@pytest.mark.slow
def test_a_matrix_written_in_any_way_is_the_same_or_refused_and_with_a_hole_is_refused(tmp_path):
    rng, outcomes = random.Random(0), Counter()
    for _ in range(3000):
        shape = (rng.randint(2, 4), rng.randint(1, 4))
        scale, digits = rng.choice([3, 30, 3000]), rng.choice([0, 0, 1, 3])
        table = [
            [round(rng.uniform(-scale / 4, scale), digits) for _ in range(shape[1])]
            for _ in range(shape[0])
        ]
        separator, mark = rng.choice(
            [",.", (", ", "."), ";,", ";.", "\t.", "\t,", " .", " ,", "|."]
        )
        minus, form = rng.choice("-\u2212\u2013"), rng.choice([f".{digits}f", ".7g"])
        rows = [
            [f"{v:{form}}".replace(".", mark).replace("-", minus) for v in row] for row in table
        ]
        has_hole = shape[1] > 1 and separator != " " and rng.random() < 0.3
        has_hole &= rows[0][-1] != "0"  # with a hole before it, that is the header of pandas
        if has_hole:
            rng.choice(rows)[rng.randrange(shape[1])] = rng.choice(["", "NA", "#N/A", "?", "-"])
        lines = [
            *rng.choice([[], ["Température"], ["# 3 springs"], [""]]),
            *map(separator.join, rows),
        ]
        lines.insert(rng.randint(1, len(lines)), rng.choice(["", separator.strip() * shape[1]]))
        encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", *["cp1252"] * (minus != "\u2212")]
        text = rng.choice(["\n", "\r\n", "\r"]).join(lines)
        try:
            found = matrix(tmp_path, text, rng.choice(encodings))
        except InputError as error:
            assert has_hole or "ambiguous" in str(error), text
            outcomes["hole" if has_hole else "ambiguous"] += 1
            continue
        assert not has_hole and found == np.squeeze(table).tolist(), text
        outcomes["read"] += 1
    assert outcomes["read"] > 10 * outcomes["ambiguous"] > 0 and outcomes["hole"] > 100
