import bz2
import gzip
import lzma
import os
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_spla.files import read_edges, read_graph, read_signal

CLEAN = "source,target,weight\n01,Zoë,1.5\nZoë,NA,1200.25\n"
WEIGHTED = {("01", "Zoë"): 1.5, ("NA", "Zoë"): 1200.25}
PATH = {("1", "2"): None, ("2", "3"): None}
WEIGHTED_PATH = {("1", "2"): 0.5, ("2", "3"): 1.0}
BANNER = "%%MatrixMarket matrix coordinate "


def as_dict(edges):
    pairs = [tuple(sorted(edges.ids[node] for node in pair)) for pair in edges.edge_index.T]
    assert len(set(pairs)) == len(pairs)
    weights = [None] * len(pairs) if edges.edge_weight is None else edges.edge_weight.tolist()
    return dict(zip(pairs, weights, strict=True))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "edges"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return as_dict(read_edges(path, **options))

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,,\n", "\n \n")),
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", "|", " ", ", ", " , ")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace("1200.25", '"1,200.25"'),
        CLEAN.replace("ë", "e\u0308", 1),
        CLEAN.strip(),
        f"Roads from here to there\n\n{CLEAN}",
        f"Exported,today\nBy,me\n{CLEAN}",
        f"sep=,\n{CLEAN}",
        f"```csv\n{CLEAN}```",
        f"# {CLEAN}# the end",
        ",Weight ,To,From\n0,1.5,Zoë,01\n1,1200.25,NA,Zoë\n",
        'from,to,weight,note\n01,Zoë,1.5,"two\nlines"\nZoë,NA,1200.25,\n',
    ],
    ids=lambda _: "",
)
def test_everyday_forms_read_alike(read, content):
    assert read(content) == WEIGHTED


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("# Nodes: 3\n# FromNodeId\tToNodeId\n1\t2\n2\t1\n2\t3\n3\t3\n", PATH),
        ("1 2\n#3 4\n2 3\n", PATH),
        ("My graph of roads\n1 2\n2 3\n", PATH),
        ("Roads\n\nleft,right\n1,2\n2,3\n", PATH),
        (",0,1\n0,1,2\n1,2,3\n", PATH),
        ("1 2 0.5\n2 3 1\n", PATH),
        ("source,target,count\n1,2,5\n2,3,1\n", PATH),
        ("edge,u,v\n7,1,2\n8,2,3\n", PATH),
        ("% sym unweighted\n% 2 3 3\n1 2\t1\t99\n2 3\t1\t99\n", PATH),
        ("% sym posweighted\n1 2 .5\n2 3 1\n", WEIGHTED_PATH),
        ("1 2 {}\n2 3 {'kind': 'a, b'}\n", PATH),
        ("1 2 {'kind': 'a', 'weight': np.float64(0.5)}\n2 3 {}\n", WEIGHTED_PATH),
        (BANNER + "pattern symmetric\n% note\n3 3 2\n2 1\n3 2", PATH),
        (BANNER[1:] + "real general\n3 3 3\n2 1 .5\n2 3 1\n1 1 -4\n", WEIGHTED_PATH),
        ("node1 node2\nnode2 node3\n", {("node1", "node2"): None, ("node2", "node3"): None}),
        ("source,target\n#a,#b\n", {("#a", "#b"): None}),
        ('"New York" b\nb c\n', {("New York", "b"): None, ("b", "c"): None}),
        ("source,target\n", {}),
    ],
)
def test_formats(read, content, expected):
    assert read(content) == expected


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (CLEAN.encode("cp1252"), "line 2.*not UTF-8", {"encoding": "cp1252"}, WEIGHTED),
        ("a,b\nc,d\n", "line 1.*header or data", {"header": True}, {("c", "d"): None}),
        ("from;to;weight\n1;2;1,500\n", "line 2.*thousands", {"decimal": ","}, {("1", "2"): 1.5}),
        ("from;to;weight\n1;2;1.500\n", "line 2.*thousands", {"decimal": ","}, {("1", "2"): 1500}),
        ("n,a,b\n7,1,2\n8,2,3\n", "--source", {"source": "a", "target": "3"}, PATH),
        ("from,to,weight\n1,2,1\n2,3,-1\n", "line 3.*negative", {"weight": False}, PATH),
        (BANNER + "real general\n3 3 2\n1 2 -1\n2 3 1\n", r"\(1, 2\)", {"weight": False}, PATH),
    ],
)
def test_an_option_settles_an_unclear_file(read, content, message, options, expected):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **options) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("1\n2\n", "one column"),
        ("# note\n\n1 2\n3\n4 5\n", "line 4.*no id"),
        ("1 2\n2 3\n3 4 5 6 7\n", "line 3: 5 cells"),
        ("1 2 1\n2 3 1\n3 4\n", "line 3: 2 cells"),
        ("from,to,weight\n1,2,1,5\n", "line 2: 4 cells"),
        ('from,to\n1,2\n"2,3\n3,4\n', "line 3.*quote"),
        ('from,to,note\n1,2,"a\nb"\n3,,\n', "line 4.*no id"),
        ("from,to\n1,2\nfrom,to\n2,3\n", "line 3.*header is repeated"),
        ("1,2\n2,3\nfrom,to\n3,4\n", "line 3.*header below"),
        ("from,to\n1,2\n2,NA\n2,3\n", "line 3.*'NA'"),
        ("1,2\n#REF!,3\n2,3\n", "line 2.*#REF"),
        ("1,2.0\n2,3.0\n", "line 1.*write them alike"),
        ("from,to\n1,2\n2,3\nTotal,5\n", "line 4.*caption"),
        ("a b\n#c a\nb c\n", "line 2.*comment or be an id"),
        ("1 2 0,5\n2 3 1,5\n", "separate columns or mark decimals"),
        ("origin,count\nABE,853\n", "--target"),
        ("from,to,weight\n1,2,\n", "line 2.*missing"),
        ("from,to,weight\n1,2,inf\n", "line 2.*finite"),
        ("% bip unweighted\n1 1\n", "bipartite"),
        ("1 2\n2 3\0\n3 4\n", "line 2.*NUL"),
        (b"PK\x03\x04", "workbook"),
        (gzip.compress(b"1 2\n" * 99, mtime=0)[:-9], "damaged"),
        (BANNER + "\n3 3 1\n2 1\n", "edges"),
        (BANNER + "pattern general\n2 3 1\n2 1\n", "square"),
        (BANNER + "pattern general\n3 3 2\n2 1\n", "Truncated"),
        (BANNER + "real general\n3 3 1\n2 1 1,5\n", "line 3"),
    ],
)
def test_bad_files_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_user_can_ask_for_weights(read):
    assert read("1 2 0.5\n2 3 1\n", weight=True) == WEIGHTED_PATH
    assert read("from,to,km,cars\n1,2,9,.5\n2,3,9,1\n", weight="Cars") == WEIGHTED_PATH
    assert read("1 2 {'km': 0.5}\n2 3 {'km': 1}\n", weight="km") == WEIGHTED_PATH
    with pytest.raises(ValueError, match="no third column"):
        read("1 2\n", weight=True)


@pytest.mark.parametrize(("reduce", "weight"), [("sum", 4), ("mean", 2), ("min", 1), ("max", 3)])
def test_unequal_copies_need_a_reduction(read, reduce, weight):
    content = "from,to,weight\na,b,1\nb,c,5\nb,a,3\n"
    with pytest.raises(ValueError, match="'a' and 'b'.*1.0 and 3.0"):
        read(content)
    assert read(content, reduce=reduce) == {("a", "b"): weight, ("b", "c"): 5}


def test_a_symmetric_matrix_entry_is_summed_once(read):
    assert read(BANNER + "integer symmetric\n2 2 1\n2 1 3\n", reduce="sum") == {("1", "2"): 3}


def test_a_file_too_large_for_memory_is_refused(read, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10_000))
    rows = b"1 2\n" * 1000
    for content in (rows, gzip.compress(rows), BANNER + "pattern general\n9999 9999 1\n2 1\n"):
        with pytest.raises(MemoryError, match="GB"):
            read(content)


def test_read_graph_gives_both_directions(tmp_path):
    (tmp_path / "g.csv").write_text("from,to,weight\n10,02,3\n02,10,3\n7,7,1\n1,10,4\n")
    data = read_graph(tmp_path / "g.csv")
    assert data.validate() and data.is_undirected()
    assert (data.num_nodes, data.ids) == (4, ["1", "02", "7", "10"])
    assert data.edge_index.tolist() == [[0, 1, 3, 3], [3, 3, 0, 1]]
    assert torch.equal(data.edge_weight, torch.tensor([4.0, 3.0, 4.0, 3.0]))
    assert read_graph(tmp_path / "g.csv", weight=False).edge_weight is None


IDS = st.text('abé01 ,;"#-', min_size=1, max_size=4).filter(lambda s: s == s.strip() != "-")


@settings(derandomize=True, max_examples=80, deadline=None)
@given(st.lists(st.tuples(IDS, IDS), max_size=2), st.sampled_from(",;\t"))
def test_quoted_ids_come_back_as_typed(tmp_path_factory, pairs, separator):
    path = tmp_path_factory.getbasetemp() / "quoted.csv"
    rows = [["source", "target"], *(['"' + i.replace('"', '""') + '"' for i in p] for p in pairs)]
    path.write_text("\n".join(map(separator.join, rows)), encoding="utf-8")
    edges = read_edges(path)
    assert set(edges.ids) == {id_ for pair in pairs for id_ in pair}
    assert set(as_dict(edges)) == {tuple(sorted(pair)) for pair in pairs if pair[0] != pair[1]}


PIECES = [*'12a,,;\t \n\n\n"#.\xa0\f', "source", "target", "id", "value", " {}", "1,5"]


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=25), st.sampled_from([read_edges, read_signal]))
def test_any_text_is_read_or_refused_by_name(tmp_path_factory, pieces, reader):
    path = tmp_path_factory.getbasetemp() / "noise.txt"
    path.write_text("".join(pieces), encoding="utf-8")
    try:
        ids = reader(path).ids
    except ValueError as error:
        assert str(error).startswith(str(path))
    else:
        assert all(ids) and len(set(ids)) == len(ids)


@pytest.mark.skipif("TORCH_SPLA_DATA" not in os.environ, reason="TORCH_SPLA_DATA is not set")
@pytest.mark.parametrize(
    ("name", "nodes", "edges"),
    [
        ("facebook/facebook_combined.txt", 4039, 88234),
        ("graphs/email-Enron.txt.gz", 36692, 183831),
        ("graphs/ca-CondMat.txt.gz", 23133, 93439),
        ("graphs/tolokers.csv.gz", 11758, 519000),
        ("graphs/out.opsahl-powergrid", 4941, 6594),
        ("graphs/chesapeake.mtx", 39, 170),
        ("graphs/flights-airport.csv", 305, 2834),
        ("graphs/networkx_test.edgelist", 74, 70),
    ],
)
def test_published_graphs(name, nodes, edges):
    data = read_graph(Path(os.environ["TORCH_SPLA_DATA"]) / name)
    assert (data.num_nodes, data.num_edges, data.edge_weight) == (nodes, 2 * edges, None)
