import random

import pytest

from dask_rom import DaskRomError
from dask_rom.formats.readers.text.tables import parse_table

CLEAN = "file,Re,alpha\nrun1.h5,100,0.001\nrun2.h5,250.5,-0.25\n"
EXPECTED = {"Re": [100, 250.5], "alpha": [0.001, -0.25]}


def columns(data, names=None):
    table = parse_table(data if isinstance(data, bytes) else data.encode(), names)
    return {name: values.tolist() for name, values in table.columns.items()}


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        ("Läufe vom März\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        "file;Re;alpha\nrun1.h5;100;0,001\nrun2.h5;250,5;-0,25\n",
        'file,Re,alpha\nrun1.h5,100,"0,001"\nrun2.h5,"250,5","-0,25"\n',
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "    "),
        CLEAN.replace("file", "FileName"),
        CLEAN.replace("\n", ",,\n\n,,,\n"),
        "Sweep of 2026, second try\n\n" + CLEAN,
        "Exported,2026\n" + CLEAN,
        "My runs,,\n" + CLEAN,
        ",file,Re,alpha\n0,run1.h5,100,0.001\n1,run2.h5,250.5,-0.25\n",
        "Run,file,Re,alpha,note\n1,run1.h5,100,0.001,fine mesh\n2,run2.h5,250.5,-0.25,\n",
        "# file Re alpha\nrun1.h5 1.0D+2 1.0d-3\nrun2.h5 2.505E2 −.25\n",
    ],
)
def test_a_table_as_people_save_it_gives_the_clean_result(data):
    assert columns(data) == EXPECTED
    assert parse_table(data if isinstance(data, bytes) else data.encode()).files == [
        "run1.h5",
        "run2.h5",
    ]


def test_one_column_with_decimal_commas():
    assert columns("nu\n0,5\n1,25\n2\n") == {"nu": [0.5, 1.25, 2]}


def test_names_pick_columns_whatever_their_case_or_name_them():
    assert columns(CLEAN, ["ALPHA"]) == {"ALPHA": EXPECTED["alpha"]}
    assert columns("1,2\n3,4\n", ["a", "b"]) == {"a": [1, 3], "b": [2, 4]}
    assert columns("1,5;2\n3,5;4\n", ["a", "b"]) == {"a": [1.5, 3.5], "b": [2, 4]}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a;b\n1,000;2\n2,500;3\n", "line 2, '1,000' may be a decimal or thousands"),
        ("a;b\n1.000;2,5\n", "one decimal mark"),
        ("a,b\n1,2\n3,\n", "line 3, b is ''"),
        ("a,b\n1,2\n3,n/a\n", "line 3, b is 'n/a'"),
        ("a,b\n1,nan\n", "not a finite number"),
        ("a,b\n1,5%\n2,6%\n", "b is '5%'"),
        ("a,b\n1,5,2,5\n", "Line 2 has 4 values"),
        ("a,b\nm,s\n1,2\n", "Line 2 looks like the header, but line 1"),
        ("a\tb\n#DIV/0!\t1\n2\t3\n", "a is '#DIV/0!'"),
        ("a,b\n1,\n2,\n", "b is ''"),
        ("file,a\nr1,1\nTotal,1\n", "Line 3 is a summary"),
        ("a,a\n1,2\n", "repeats"),
        ("1,2\n3,4\n", "no header"),
        ("µ,b\n1,2\n".encode("cp1252"), "code page"),
        ("", "no row of numbers"),
        (b"\x89PNG\0" + bytes(range(1, 99)), "not a text file"),
    ],
)
def test_an_ambiguous_table_is_refused_by_name(data, message):
    with pytest.raises(DaskRomError, match=message):
        columns(data)


def test_mutated_tables_parse_or_are_refused_cleanly():
    rng, outcomes = random.Random(0), set()
    for _ in range(5000):
        data = bytearray(CLEAN.encode())
        for _ in range(rng.randint(1, 6)):
            start = rng.randrange(len(data) + 1)
            data[start : start + rng.randrange(4)] = rng.choices(
                b',;\t\n\r" #.0e-\0\xff', k=rng.randrange(3)
            )
        try:
            outcomes.add(len({len(values) for values in columns(bytes(data)).values()}))
        except DaskRomError:
            outcomes.add("refused")
    assert outcomes == {1, "refused"}


@pytest.mark.parametrize(
    "text",
    [
        "a,b,note\n1,4,\n2,5,\na,b,note\n3,6,\n",
        "Sweep\na b label\n1 4 p\nSweep\na b label\n2 5 q\n3 6 r\n",
        "run,a,b\n#1,1,4\n#2,2,5\n#3,3,6\n",
        "run,a,b\n#1,1,4\n#2,2,5\n3,3,6\n",
        'a,b,label\n1,4,"first\n\n7,7,""second"""\n2,5,6" pipe\n3,6,y\n',
        "a b\n[-] [K]\n1 4\n2 5\n3 6\n",
        "# a b\n# (m) (K)\n1 4\n2 5\n3 6\n",
        "a [m/s]  b (K)\n1 4\n2 5\n3 6\n",
        "id,a [m/s],b\n,-,-\n1,1,4\n2,2,5\n3,3,6\n",
        "id,a,b\n,m/s,K\n1,1,4\n2,2,5\n3,3,6\n",
    ],
)
def test_no_row_is_lost_and_no_unit_is_a_name(text):
    assert columns(text) == {"a": [1, 2, 3], "b": [4, 5, 6]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b c\n1 2 x\nb a c\n3 4 y\n", "line 2 above it belongs"),
        ("a,b\n1,2\na,b,c\n3,4,5\n", "line 2 above it belongs"),
        ("# a b\n1 2\n# b a\n3 4\n", "orders the columns unlike"),
        ("L T\nm K\n1 2\n", "units in brackets"),
        ('a,note\n1,"open\n2,x\n', "line 2 is never closed"),
    ],
)
def test_rows_that_might_be_lost_or_mislabelled_are_refused(text, message):
    with pytest.raises(DaskRomError, match=message):
        columns(text)


def test_a_row_that_is_a_comment_is_named():
    table = parse_table(b"a,b\n1,2\n#3,4\n5,6\n")
    assert table.columns["a"].tolist() == [1, 5]
    assert table.notes == ["Rows that are comments are left out, on line 3."]


def test_brackets_that_belong_to_a_name_are_kept():
    names = ["[OH]", "u[0]", "f(x)", "Y [O2]", "Y [N2]"]
    assert list(columns(",".join(names) + "\n1,2,3,4,5\n")) == names
    assert columns("T [K]\n1\n", ["T [K]"]) == {"T [K]": [1]}
