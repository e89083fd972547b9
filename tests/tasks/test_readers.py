import bz2
import gzip
import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from hybrid_opt.tasks.readers.tables import read_table

X, Y = np.array([[1.5, 0, -2], [0, 0.25, 3], [4, 0, 1e-3], [0, 7.5, 1]]), [0, 1, 1, 0]
CSV = "a,b,c,label\n1.5,0,-2,0\n0,0.25,3,1\n4,0,1e-3,1\n0,7.5,1,0\n"
LIBSVM = "-1 1:1.5 3:-2\n+1 2:0.25 3:3\n+1 1:4 3:1e-3\n-1 2:7.5 3:1\n"


def read(content, name="data.txt", **options):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(name, **options)


def npz(**arrays):
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def assert_clean(table):
    np.testing.assert_array_equal(sparse.csr_array(table.features).toarray(), X)
    assert table.binary().tolist() == table.unit_targets().tolist() == Y


SAVED = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n  \n")).encode(),
    "title": lambda text: ("Résumé of run 7\n\n" + text).encode("cp1252"),
    "comment": lambda text: ("# made, by: us\n" + text).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").replace(" ", "\t").encode(),
    "gz": lambda text: gzip.compress(text.encode()),
    "bz2": lambda text: bz2.compress(text.encode("utf-16")),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("text", [CSV, LIBSVM], ids=["csv", "libsvm"])
def test_a_file_as_people_save_it_reads_like_the_clean_one(text, save):
    assert_clean(read(save(text)))


@pytest.mark.parametrize("names", [("0", "1"), ("-1", "+1"), ("1", "2"), ("9", "10"), ("no", "Yes"), ("FALSE", "TRUE")])
def test_every_way_to_write_two_classes(names):
    rows = [(names[label], [f"{value:g}" for value in row]) for label, row in zip(Y, X, strict=True)]
    assert_clean(read("".join(f"{','.join(row)},{label}\n" for label, row in rows)))
    assert_clean(read("Class,a,b,c\n" + "".join(f"{label},{','.join(row)}\n" for label, row in rows)))
    assert_clean(read("".join(f"{label},{','.join(row)}\n" for label, row in rows), label=0))
    assert_clean(read("".join(f"{label} 1:{row[0]} 2:{row[1]} 3:{row[2]}\n" for label, row in rows)))
    assert_clean(read(npz(X=X, y=[label for label, _ in rows])))


@pytest.mark.parametrize(
    "content",
    [
        "Export,,,\n,,,\n" + CSV + ",,,\n",
        "Export, 2024\n" + CSV,
        "sep=,\n" + CSV,
        CSV.replace("\n", ",\n"),
        CSV.replace(",", " "),
        CSV.replace("label\n", "label\nm/s,°C,[%],\n"),
        "kind,a,b,c\n-,cm,cm,kg\nno,1.5,0,-2\nyes,0,0.25,3\nyes,4,0,1e-3\nno,0,7.5,1\n",
        "1.5,no,0,-2\n0,yes,0.25,3\n4,yes,0,1e-3\n0,no,7.5,1\n",
        "x,y,kind,z\n1.5,0,no,-2\n0,0.25,yes,3\n4,0,yes,1e-3\n0,7.5,no,1\n",
        CSV.replace("a,b,c,label", "0,1,2,3"),
        "".join(f"{i - 1 if i else ''},{line}\n" for i, line in enumerate(CSV.splitlines())),
        npz(X=X, y=np.array(Y, bool)[:, None]),
        npz(data=(m := sparse.csr_array(X)).data, indices=m.indices, indptr=m.indptr, shape=m.shape, y=Y),
    ],
    ids=range(13),
)
def test_other_layouts(content):
    assert_clean(read(content))


@pytest.mark.parametrize(
    "content",
    [
        '5.5,"1,400.5",a\n1,"2,000",b\n2,"-3,000,000",a\n',
        "5,5;1.400,5;a\n1;2.000;b\n2;-3.000.000;a\n",
        "5,5;1 400,5;a\n1;2\u202f000;b\n2;-3\xa0000\xa0000;a\n",
        "5.5;1'400.5;a\n1;2'000;b\n2;-3'000'000;a\n",
    ],
)
def test_thousands_separators(content):
    assert read(content).features.tolist() == [[5.5, 1400.5], [1, 2000], [2, -3e6]]


def test_decimals_in_one_column_settle_the_thousands_in_another():
    assert read('5.5,"1,400",a\n1,"2,000",b\n').features.tolist() == [[5.5, 1400], [1, 2000]]


def boastful_npz():
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**6)})
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("X.npy", header.getvalue())
    return buffer.getvalue()


BAD = [
    ("", "is empty"),
    ("a,b,label\n", "no row of numbers"),
    (b"\x89PNG\r\n\x1a\n\0\0", "not a text file"),
    (CSV[:-5], "line 5: 2 cells.*truncated"),
    (CSV.replace("0.25", "nan"), "line 3, column 'b': 'nan' is not a finite"),
    (CSV.replace("1.5", "1.5x"), "line 2, column 'a': '1.5x'"),
    (CSV.replace("1.5", "#DIV/0!"), "line 2, column 'a': '#DIV/0!'"),
    (CSV.replace("0.25", ""), "line 3, column 'b': the cell is empty"),
    (CSV.replace("3,1", "3,"), "line 3, column 'label': the label is missing"),
    (CSV.replace("3,1", "3,yes"), "line 3, column 'label': the label 'yes'"),
    (CSV.replace("a,", "y,"), "could be the label"),
    (CSV.replace("1.5,0,-2,0", "?,?,?,0"), "line 2"),
    (CSV.replace("a,b,c,label\n1.5,0,-2,0", "?,?,?,0"), "line 1"),
    (CSV.replace("1.5,0,-2,0", "1.5"), "line 2"),
    ("a;y\n1,234;0\n5,678;1\n", "line 2: '1,234' could be a decimal or a number in thousands"),
    ("a;y\n1,5;0\n1.200;1\n", "line 2 has '1,5' and line 3 has '1.200'"),
    ('a,y\n"1,40.5",0\n2,1\n3,1\n', "line 2"),
    ("a,b,kind\nNA,NA,no\n1,2,no\n3,4,yes\n", "line 2"),
    ("a,b,kind\nx,x,no\n1,2,no\n3,4,yes\n", "line 2"),
    ("kind,a,b\nno,1,2\nyes,3,4\nTotal,4,6\n", "line 4.*totals"),
    ('a,b,label\n1.234,2,0\n3.456,"4,5",1\n', "'4,5' and line 2 has '1.234'"),
    ("a,b,kind\n1.5kg,2cm,no\n1,2,yes\n3,4,yes\n", "line 2"),
    ("name,age,survived\nfirst,30,1\nsecond,40,0\n", "column 'name'"),
    ("colour,a,label\nred,1,0\nred,2,1\n", "column 'colour'"),
    ("a,b,c\n12%,1,0\n12%,2,1\n", "column 'a'"),
    ("name,a,b\n" + "".join(f"row{i},{i},{i % 2}\n" for i in range(20)), "column 'name'"),
    (CSV.encode("utf-16")[:-1], "truncated"),
    (gzip.compress(CSV.encode())[:-9], "truncated"),
    (bz2.compress(LIBSVM.encode())[:-9], "truncated"),
    (LIBSVM[:-2], "line 4: '3:' is not of the form"),
    (LIBSVM.replace("0.25", "inf"), "line 2: the value in '2:inf' is not finite"),
    (LIBSVM.replace("1:4 3", "5:4 3"), "line 3: index 3 follows 5"),
    (LIBSVM.replace("3:3", "99999999999999:3"), "line 2: the index 99999999999999 implies an impossible"),
    (LIBSVM.replace("3:3", "2147483000:3"), "line 2: an index that implies 2,147,483,000 features"),
    (LIBSVM.replace("+1 2:", "2:"), "line 2: .* label must come first"),
    (npz(X=X, y=Y)[:-30], "truncated"),
    (npz(inputs=X), r"numpy.savez\(file, X=..., y=...\)"),
    (npz(X=X, y=Y[:3]), "one row of real numbers for each label"),
    (npz(X=np.where(X == 3, np.inf, X), y=Y), "row 1, column 2: inf"),
    (npz(X=X.astype(object), y=Y), "Python objects"),
    (boastful_npz(), "claims the shape"),
]


@pytest.mark.parametrize(("content", "message"), BAD, ids=range(len(BAD)))
def test_a_bad_file_is_refused_with_its_name_the_place_and_the_cause(content, message):
    with pytest.raises(ValueError, match=f"data.txt.*{message}"):
        read(content)


def test_one_word_typed_in_several_ways_is_one_class():
    assert read("1,été\n2,e\u0301te\u0301\n3,ÉTÉ.\n4,hiver\n").binary().tolist() == [1, 1, 1, 0]


def test_labels_that_do_not_fit_the_problem():
    with pytest.raises(ValueError, match="3 classes"):
        read("1,a\n2,b\n3,c\n").binary()
    measured = read("1,0.5\n2,2.5\n3,4.5\n")
    with pytest.raises(ValueError, match="measurements"):
        measured.classes()
    assert (measured.unit_targets().tolist(), measured.split_in_two().tolist()) == ([0, 0.5, 1], [0, 0, 1])
