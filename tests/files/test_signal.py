import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from torch_spla.files import EdgeList, Signal, join, read_signal

CLEAN = "id,value\n01,-1.5\nb,\nc,1200.25\n"
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "signal"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_signal(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        CLEAN.replace(",", " "),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1\xa0200"),
        CLEAN.replace("-", "\N{MINUS SIGN}"),
        *(CLEAN.replace("b,", f"b,{mark}") for mark in ("NA", "n/a", "NaN", "#N/A", " ")),
        *(CLEAN.replace("id,value", head) for head in ("", "town,rate", "id,y", "id,2024", ",0")),
        "Rates by town\n\n" + CLEAN.replace("id,value", "town,rate"),
        "rate,town\n1200.25,c\n,b\n-1.5,01\n",
        "Value,note,ID\n-1.5,Doña,01\n,,b\n1200.25,,c\n".encode("cp1252"),
        ",town,rate\n0,c,1200.25\n1,b,\n2,01,-1.5\n",
        "fips,name,rate\n01,x,-1.5\nb,y,\nc,z,1200.25\n",
    ],
    ids=lambda _: "",
)
def test_everyday_forms_read_alike(read, content):
    signal = read(content)
    assert sorted(signal.ids) == ["01", "b", "c"]
    assert_array_equal(signal.values[np.argsort(signal.ids)], [-1.5, NAN, 1200.25])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1.5\n2.5\n", "one column"),
        ("id,value\n", "no rows"),
        ("id,value\na,NA\n", "no values"),
        ("id,value\na,1\n\nb,2\na,3\n", "line 5.*'a' is already on line 2"),
        ("id,value\na,1\nb,about 2\n", "line 3.*'about 2'"),
        ("id,value\na,1\nb,10²\n", "line 3"),
        ("id,value\na,1e999\n", "line 2.*finite"),
        ("id,value\na,1,5\n", "line 2: 3 cells"),
        ("id;value\na;1,5\nb;2.5\n", "line 3.*decimal mark"),
        ("id,rate,count\na,1,2\n", "--value"),
        ("id,value,value\na,1,2\n", "several columns"),
        ("id,value,sigma\na,1,1\nb,2,0\n", "line 3.*positive"),
    ],
)
def test_bad_files_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_another_column_settles_the_decimal_mark(read):
    assert read("id;value;area\na;1,250;0,5\n").values[0] == 1.25
    assert read("id;value;area\na;1,250;0.5\n").values[0] == 1250


def test_coordinates_and_sigma(read):
    signal = read("id,Latitude,Longitude,rate,sigma\na,40,-90,7,2\n")
    assert (signal.name, signal.geographic, signal.sigma[0]) == ("rate", True, 2)
    assert signal.coordinates.tolist() == [[-90, 40]]
    assert not read("id,x,y,value\na,1,2,3\n").geographic
    assert read("id,x,y\na,1,2\n", value="y").coordinates is None

    content = "n,key,e,north,v,se\n0,a,1,2,3,4\n"
    signal = read(content, id="key", value="v", sigma="se", coordinates=("e", "north"))
    assert (signal.ids, signal.values[0], signal.sigma[0]) == (["a"], 3, 4)
    assert signal.coordinates.tolist() == [[1, 2]]


def test_unreadable_coordinates_cost_only_the_map(read):
    signal = read("id,value,lon,lat\na,1,90 W,40\n")
    assert signal.coordinates is None and "line 2" in signal.notes[0]


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=5), st.sampled_from(".,"))
def test_values_are_read_exactly(tmp_path_factory, values, mark):
    path = tmp_path_factory.getbasetemp() / "exact.csv"
    rows = (f"{node};{value!r}\n".replace(".", mark) for node, value in enumerate([*values, 0.5]))
    path.write_text("id;value\n" + "".join(rows))
    assert read_signal(path).values.tolist() == [*values, 0.5]


def test_join_is_by_id_and_reports_the_rest():
    edges = EdgeList(["a", "b", "c"], np.array([[0, 1], [1, 2]]))
    signal = Signal(["c", "z", "a"], np.array([3.0, 9.0, 1.0]), sigma=np.array([1.0, 2.0, 3.0]))
    problem = join(edges, signal)
    assert problem.ids == ["c", "z", "a", "b"]
    assert problem.edge_index.tolist() == [[2, 3], [3, 0]]
    assert_array_equal(problem.y, [3, 9, 1, NAN])
    assert problem.sigma.tolist() == [1, 2, 3, 2]
    assert "isolated nodes: 1 ('z')" in problem.notes[0]
    assert "unobserved: 1 ('b')" in problem.notes[1]


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (["1001", "20"], "'01001'.*'1001'"),
        (["01001", "20.0"], "'20'.*'20.0'"),
        (["a", "b"], "no id in the signal"),
        (["20", "Total"], "a total"),
    ],
)
def test_join_refuses_a_likely_mismatch(ids, message):
    with pytest.raises(ValueError, match=message):
        join(EdgeList(["01001", "20"], np.array([[0], [1]])), Signal(ids, np.ones(2)))


def test_pandas_row_numbers_are_not_taken_for_ids(read):
    content = ",station,temp\n0,2,1.5\n1,1,2.5\n2,0,3.5\n"
    with pytest.raises(ValueError, match="row numbers.*--id"):
        read(content, value="temp")
    assert read(content, id="station").ids == ["2", "1", "0"]
    assert read(",temp\n7,1.5\n3,2.5\n").ids == ["7", "3"]
