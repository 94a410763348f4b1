import gzip
import io
import struct
import unicodedata

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from bench.corpora import data_file
from tests.oracles import wide
from ttgpu._files.contents import read_contents
from ttgpu._files.matlab import read_mat
from ttgpu._files.tables.hints import Hints
from ttgpu._files.tables.labels import as_labels, predictions_csv
from ttgpu._files.tables.layout import Dialect
from ttgpu._files.tables.pairing import read_pair
from ttgpu._files.tables.samples import read_samples

MATRIX = np.array([[1.5, 0, 3], [0, 2.25, -1], [4, 0.5, 0], [1200.5, 1, 1]])
LABELS = ["café", "thé", "café", "thé"]
BODY = "1.5,0,3,café\n0,2.25,-1,thé\n4,0.5,0,café\n1200.5,1,1,thé\n"
CSV = "a,b,c,drink\n" + BODY
EUROPEAN = CSV.replace(",", ";").replace(".", ",")
TABLES = {
    "plain.csv": CSV.encode(),
    "no-header.csv": BODY.encode(),
    "bom.csv": CSV.encode("utf-8-sig"),
    "utf16.txt": CSV.replace(",", "\t").encode("utf-16"),
    "utf32.csv": CSV.encode("utf-32"),
    "old-mac.csv": CSV.replace("\n", "\r").encode(),
    "decomposed.csv": unicodedata.normalize("NFD", CSV).encode(),
    "european.csv": EUROPEAN.encode(),
    "thousands.csv": EUROPEAN.replace("1200", "1.200").encode(),
    "hinted.csv": f"sep=;\n{EUROPEAN}".encode(),
    "title.csv": f"Drinks, 2024\n\n{CSV}".encode(),
    "european-title.csv": f"Drinks, 2024\n{EUROPEAN}".encode(),
    "european-bars.txt": EUROPEAN.replace(";", "|").encode(),
    "padded-title.csv": f"Drinks,,,\n,,,\n{BODY},,,\n".encode(),
    "blank-rows.csv": CSV.replace("\n", "\n\n").encode(),
    "CRLF.CSV": CSV.replace("\n", "\r\n").encode(),
    "spaces.txt": CSV.replace(",", "  ").encode(),
    "zipped.CSV.GZ": gzip.compress(CSV.encode()),
}


@pytest.fixture
def write(tmp_path):
    def written(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return written


def dumped(function, *arguments, **options):
    buffer = io.BytesIO()
    function(buffer, *arguments, **options)
    return buffer.getvalue()


def idx(array):
    return (
        b"\0\0\x0e"
        + struct.pack(f">B{array.ndim}I", array.ndim, *array.shape)
        + array.astype(">f8").tobytes()
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", TABLES)
def test_tables_as_people_save_them_read_alike(write, name):
    samples = read_samples(write(name, TABLES[name]), Hints())
    assert np.array_equal(samples.matrix, MATRIX)
    assert list(samples.labels) == LABELS


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (CSV + "1206,3.75,3,Total\n", "row of totals"),
        ("a,b,c,drink,notes\n" + BODY, "no values"),
        ("".join(f"{k or ''},{line}\n" for k, line in enumerate(CSV.split())), "index"),
    ],
    ids=["totals", "empty column", "index"],
)
def test_what_is_not_data_is_left_out_with_a_warning(write, text, note):
    with pytest.warns(UserWarning, match=note):
        assert np.array_equal(read_samples(write("a.csv", text), Hints()).matrix, MATRIX)


@pytest.mark.parametrize("position", [0, 1])
def test_labels_are_read_as_they_are_written(write, position):
    rows = [[*["1", "2"][:position], label, "3"] for label in ("007", "7", "1.50")]
    path = write("a.csv", "\n".join(map(",".join, rows)))
    labels = read_samples(path, Hints(label_column=str(position + 1))).labels
    assert list(labels) == ["007", "7", "1.50"]


def test_what_the_first_lines_do_not_show_is_still_read_right(write):
    late = write("a.csv", "a|b|label\n" + "1.200|2|x\n" * 500 + "3|2,5|y\n")
    assert read_samples(late, Hints()).matrix[[0, -1]].tolist() == [[1200, 2], [3, 2.5]]
    with pytest.raises(ValueError, match="line 503 has 6 cells"):
        read_samples(write("b.csv", "a,b,label\n\n" + "1,2,x\n" * 500 + "1,2,y,,,9\n"), Hints())


def test_a_legacy_code_page_is_read_but_not_silently(write):
    with pytest.warns(UserWarning, match="cp1252.*--encoding"):
        assert list(read_samples(write("a.csv", CSV.encode("cp1252")), Hints()).labels) == LABELS
    russian = write("b.csv", BODY.replace("café", "чай").replace("thé", "сок").encode("cp1251"))
    assert read_samples(russian, Hints(encoding="cp1251")).labels[0] == "чай"
    marked = write("c.csv", CSV.encode("utf-8-sig"))
    assert list(read_samples(marked, Hints(encoding="cp1251")).labels) == LABELS


@pytest.mark.parametrize("label", ["½", "µg", "Ã", "猫", "±3"])
def test_a_short_file_of_utf8_is_never_taken_for_a_code_page(write, label):
    path = write("a.csv", f"44,3,{label}\n1,2,b\n4,4,b\n")
    assert read_samples(path, Hints()).labels[0] == label


@pytest.mark.parametrize(
    ("text", "message", "hints", "first_row"),
    [
        (
            "1,,3,a\n4,5,6,b\n",
            "line 1, column 2 has no value.*--missing",
            Hints(dialect=Dialect(missing=9)),
            [1, 9, 3],
        ),
        (
            "1,234;2;a\n5;6;b\n",
            "'1,234' may.*--decimal",
            Hints(dialect=Dialect(decimal=",")),
            [1.234, 2],
        ),
        (
            "0,1,2,a\n4,5,6,b\n7,8,9,a\n",
            "--header",
            Hints(dialect=Dialect(header=False)),
            [0, 1, 2],
        ),
        ("7,5,1\n4,5,2\n", "--label-column", Hints(label_column="last"), [7, 5]),
    ],
)
def test_an_ambiguous_table_names_the_flag_that_settles_it(write, text, message, hints, first_row):
    path = write("a.csv", text)
    with pytest.raises(ValueError, match=message):
        read_pair(path, path, None, None, Hints())
    assert list(read_pair(path, path, None, None, hints)[0].matrix[0]) == first_row


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "is empty"),
        ("a.csv", CSV + "1,2,x,thé\n", "line 6, column 3: 'x' is not a number"),
        ("a.csv", CSV + BODY + "1,2,3,thé,5\n", "line 10 has 5 cells"),
        ("a.csv", "1.5;a\n2,5;b\n", "mixes decimal marks"),
        ("a.bin", bytes(range(1, 200)) + b"\0", "binary file"),
        ("unmarked.csv", CSV.encode("utf-16-be"), "UTF-16 with a byte-order mark.* --encoding"),
        ("a.xlsx", b"PK", "Save its sheet as CSV"),
        ("a.mat", b"not MATLAB", "is not a MATLAB file"),
        ("a.mat", b"# Created by Octave 9", "-v7"),
        ("a.npy", dumped(np.save, MATRIX)[:-140], "damaged"),
        ("a.npy", dumped(np.save, MATRIX * np.nan), "NaN"),
        ("a.idx", idx(MATRIX)[:-8], "truncated"),
        ("a.csv.gz", gzip.compress(CSV.encode())[:-9], "damaged"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_an_unusable_file_is_refused_with_the_reason(write, name, content, message):
    with pytest.raises(ValueError, match=message):
        read_samples(write(name, content), Hints())


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.npy", dumped(np.save, MATRIX)),
        ("columns.npy", dumped(np.save, MATRIX.T)),
        ("a.npz", dumped(np.savez, X=MATRIX, other=MATRIX[:2])),
        ("sparse.npz", dumped(scipy.sparse.save_npz, scipy.sparse.csc_array(MATRIX))),
        ("a.MAT", dumped(scipy.io.savemat, {"A": scipy.sparse.csc_array(MATRIX.T)})),
        (
            "a.mtx",
            dumped(scipy.io.mmwrite, scipy.sparse.coo_array(MATRIX.T))
            .decode()
            .replace("\n", "\r\n")
            .encode("utf-16"),
        ),
        ("images-idx3-ubyte.gz", gzip.compress(idx(MATRIX[:, :, None]))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_format_with_labels_in_a_second_file(write, name, content):
    path, labels = write(name, content), write("labels.txt", "\n".join(LABELS))
    train, queries = read_pair(path, path, labels, None, Hints())
    assert np.array_equal(wide(train.matrix), MATRIX)
    assert np.array_equal(wide(queries.matrix), MATRIX)
    assert list(train.labels) == LABELS


def test_a_square_matrix_asks_which_way_it_lies(write):
    path, labels = (
        write("a.npy", dumped(np.save, MATRIX[:3])),
        write("labels.npy", dumped(np.save, [1.0, 2.0, 1.0])),
    )
    with pytest.raises(ValueError, match="--samples-in"):
        read_pair(path, path, labels, None, Hints())
    assert np.array_equal(
        read_pair(path, path, labels, None, Hints("columns"))[1].matrix, MATRIX[:3].T
    )


@pytest.mark.parametrize(("first", "expected"), [("1:5", [0, 7, 0]), ("0:5", [0, 0, 7, 0])])
def test_svmlight_queries_with_fewer_columns_keep_the_training_sets_numbering(
    write, first, expected
):
    train, queries = read_pair(
        write("train", f"+1 {first} 3:1\n-1 2:2\n"), write("q.svm", "-1 2:7\n"), None, None, Hints()
    )
    assert list(train.labels) == [1, -1]
    assert wide(queries.matrix).tolist() == [expected]


def test_query_columns_are_matched_by_name(write):
    queries = read_pair(write("a.csv", CSV), write("q.csv", "c,a,b\n3,1,2\n"), None, None, Hints())[
        1
    ]
    assert queries.matrix.tolist() == [[1, 2, 3]]


def test_labels_stay_text_in_a_spreadsheet_and_read_back(tmp_path):
    risky = ["=1+1", "+cmd", "@x", "-a", "007", "1-2", "MARCH1", "1e5", "TRUE"]
    labels = np.array([*risky, "café", "may"])
    cells = predictions_csv(labels, labels[:0], np.zeros((11, 0))).split()[1:]
    assert cells == [*(f"'{label}" for label in risky), "café", "may"]
    assert np.array_equal(as_labels(cells, tmp_path), labels)


@pytest.mark.parametrize(
    ("name", "shape", "nonzeros", "index", "value"),
    [
        ("LFAT5.mtx", (14, 14), 46, (0, 3), -94.2528),
        ("karate.mtx", (34, 34), 156, (0, 1), 1),
        ("lp_afiro.mtx", (27, 51), 102, (2, 0), 1),
        ("full.mtx", (3, 3), 9, (1, 0), 0.709),
        ("matrix_int32.mtx", (7, 7), 11, (3, 0), -(2**31)),
        ("heart_scale", (270, 14), 3378, (0, 1), 0.708333),
    ],
)
def test_files_from_other_programs(name, shape, nonzeros, index, value):
    matrix = wide(read_samples(data_file(f"formats/{name}"), Hints()).matrix)
    assert (matrix.shape, np.count_nonzero(matrix), matrix[index]) == (shape, nonzeros, value)


def test_files_from_other_programs_that_hold_no_usable_matrix():
    for name, variable, reason in [
        ("complex.mtx", None, "is complex"),
        ("v73_cell.mat", None, "no numeric matrix"),
        ("v73_sparse.mat", None, "--variable"),
        ("v73_sparse.mat", "sparse_empty", "no non-zero entries"),
        ("v73_sparse.mat", "sparse_zeros", "no non-zero entries"),
    ]:
        with pytest.raises(ValueError, match=reason):
            read_samples(data_file(f"formats/{name}"), Hints(variable=variable))
    assert read_contents(data_file("formats/complex.mtx"), None)["matrix"][1, 0] == 0.709 + 0.34j
    sparse = read_mat(data_file("formats/v73_sparse.mat"))
    assert np.array_equal(wide(sparse["sparse_eye"]), np.eye(20))
    assert np.array_equal(wide(sparse["sparse_complex"]), (1 + 1j) * wide(sparse["sparse_random"]))
    assert read_mat(data_file("formats/v73_cell.mat"))["cell"][0, 2] == "string"
