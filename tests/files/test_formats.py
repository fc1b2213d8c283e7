"""Graph formats, maps and binary tables."""

import sys
from pathlib import Path

import geopandas
import networkx
import pandas as pd
import pytest
import shapely

from torch_spla.cli import main
from torch_spla.files import read_edges, read_signal

NAMES = ["Zürich", "b", "c", "d", "island"]
EDGES = {("Zürich", "b"), ("b", "c"), ("c", "d")}
TEXTS = {
    "g.gal": "0 5 map NAME\nZürich 1\nb\nb 2\nZürich c\nisland 0\n\nc 2\nb d\nd 1\nc\n",
    "g.graph": "5\nZürich 1 b\nb 2 Zürich c\nisland 0\nc 2 b d\nd 1 c\n",
    "g.gwt": "0 4 map NAME\nZürich b 2.5\nb Zürich 2.5\nb c 1\nc b 1\nc d 3\nd c 3\n",
    "g.net": '*Vertices 5\n1 "Zürich"\n2 b\n3 c\n4 d\n5 island\n*Arcslist\n2 1 3\n*Edges\n3 4\n',
}
# Three in a row, one that touches a corner, and one apart.
BOXES = [shapely.box(x, y, x + 1, y + 1) for x, y in ((0, 0), (1, 0.5), (2, 0), (3, 1), (9, 9))]
TABLE = pd.DataFrame(
    {"name": NAMES, "cases": [3, 40, 9, 30, 5], "births": [100, 400, 300, 200, 90]}
)
MAPS = ["g.shp", "g.gpkg", "g.geojson"]
GRAPHS = [*TEXTS, "g.gml", "g.graphml", "g.gexf"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name):
    path, graph = Path(name), networkx.Graph(sorted(EDGES))
    graph.add_node("island")
    if name in TEXTS:
        path.write_text(TEXTS[name], encoding="utf-8")
    elif name in MAPS:
        geopandas.GeoDataFrame(TABLE, geometry=BOXES, crs=4326).to_file(path)
    elif path.suffix in (".xlsx", ".parquet", ".csv"):
        getattr(TABLE, f"to_{path.suffix[1:].replace('xlsx', 'excel')}")(path, index=False)
    else:
        getattr(networkx, f"write_{path.suffix[1:]}")(graph, path)
    return path


def edges_of(path, **options):
    found = read_edges(path, **options, **({"id": "name"} if str(path) in MAPS else {}))
    return {tuple(sorted(found.ids[node] for node in pair)) for pair in found.edge_index.T}


@pytest.mark.parametrize("name", GRAPHS + MAPS)
def test_each_format_is_read(name):
    assert edges_of(write(name)) == EDGES
    assert len(read_edges(name).ids) == 5 - (name == "g.gwt")


def test_rook_needs_a_side():
    assert edges_of(write("g.shp"), contiguity="rook") == EDGES - {("c", "d")}


@pytest.mark.parametrize("name", [*GRAPHS, "g.geojson"])
@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", " \n\n"), ("cp1252", "\r")]
)
def test_encodings_line_ends_and_spacing_do_not_matter(name, encoding, end):
    text = write(name).read_text(encoding="utf-8").replace(" ", " \t ").replace("\n", end)
    Path(name).write_bytes(text.encode(encoding))
    assert edges_of(name) == EDGES


@pytest.mark.parametrize("name", [*GRAPHS, *MAPS, "g.dbf", "g.shx", "s.xlsx", "s.parquet"])
def test_a_truncated_file_is_named(name):
    main_file = write("g.shp" if name[2:] in ("dbf", "shx") else name)
    whole = Path(name).read_bytes()
    for size in (0, 7, len(whole) // 2, len(whole) - (6 if name == "g.gwt" else 3)):
        Path(name).write_bytes(whole[:size])
        with pytest.raises(ValueError, match=main_file.name):
            read_signal(name, value="cases") if name[0] == "s" else read_edges(main_file)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("g.gal", "{}\n1 0\n"),
        ("g.graph", "{}\n1 0\n"),
        ("g.gwt", "0 {} m i\n"),
        ("g.net", "*Vertices {}\n*Edges\n"),
    ],
)
def test_a_header_beyond_memory_is_refused(name, text):
    Path(name).write_text(text.format(10**13))
    with pytest.raises(MemoryError, match=name):
        read_edges(name)


@pytest.mark.parametrize("name", ["g.graphml", "g.gexf"])
def test_entities_are_not_expanded(name):
    text = write(name).read_text(encoding="utf-8")
    Path(name).write_text(
        text.replace("?>", '?><!DOCTYPE g [<!ENTITY e "b">]>').replace('"b"/', '"&e;"/'), "utf-16"
    )
    with pytest.raises(ValueError, match="entities"):
        read_edges(name)


def test_weights_count_where_the_format_means_them():
    graph = networkx.Graph([(0, 1, {"weight": 2.5}), (1, 2, {"weight": 0.5})])
    for kind in ("gml", "graphml", "gexf", "pajek"):
        getattr(networkx, f"write_{kind}")(graph, "no suffix")
        assert read_edges("no suffix").edge_weight.tolist() == [2.5, 0.5]
    assert read_edges(write("g.gwt")).edge_weight is None
    assert read_edges("g.gwt", weight=True).edge_weight.tolist() == [2.5, 1, 3]


@pytest.mark.parametrize(
    "text",
    [
        "0,1,0\n1,0,1\n0,1,0\n",
        ",a,b,c\na,0,2,0\nb,2,0,1\nc,0,1,0\n",
        "0,1,2\n0,1,0\n1,0,1\n0,1,0\n",
        "0,1,2\n1,2,3\n",
    ],
)
def test_a_matrix_is_not_taken_for_a_list(text):
    Path("g.csv").write_text(text)
    with pytest.raises(ValueError, match="adjacency matrix|two rows"):
        read_edges("g.csv")


@pytest.mark.parametrize("name", ["s.xlsx", "s.parquet", *MAPS])
def test_a_signal_comes_from_any_table(name):
    signal = read_signal(write(name), value="cases", others=["births"])
    assert (signal.ids, signal.values.tolist()) == (NAMES, TABLE.cases.tolist())
    assert signal.others["births"].tolist() == TABLE.births.tolist()


@pytest.mark.parametrize(
    ("name", "module"), [("g.gml", "networkx"), ("g.shp", "pyogrio"), ("s.xlsx", "openpyxl")]
)
def test_a_missing_extra_says_how_to_install_it(name, module, monkeypatch, capsys):
    files = [write("g.gal"), write(name)] if name[0] == "s" else [write(name), write("s.csv")]
    monkeypatch.setitem(sys.modules, module, None)
    assert main([*map(str, files), "--value", "cases"]) == 1
    assert "pip install" in (said := capsys.readouterr().err) and module in said


COUNTS = ["--value", "cases", "--trials", "births", "--likelihood", "binomial", "--lam", "1"]


def test_one_map_is_enough_and_two_files_agree_with_it():
    results = []
    for files in (["g.shp"], ["g.geojson", "s.xlsx"], ["g.gal", "g.gpkg"]):
        assert main([*(str(write(name)) for name in files), *COUNTS, "--out", "out"]) == 0
        layer, table = geopandas.read_file("out/posterior.gpkg"), pd.read_csv("out/posterior.csv")
        assert (
            layer.id.tolist() == NAMES
            and layer.geom_equals(geopandas.GeoSeries(BOXES, crs=4326)).all()
        )
        assert layer.rate.tolist() == pytest.approx(table.rate, rel=1e-4)
        results.append(table.rate.tolist())
        Path("out/posterior.gpkg").unlink()
    assert results[0] == results[1] == results[2]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("id,value\na,1.5\nb,2\nc,3\n", "source,target\na,b\nb,c\n", "swapped"),
        ("0 1.5\n1 2.5\n2 0.5\n3 7.5\n", "0 1\n1 2\n2 3\n", "swapped"),
        ("0 1.5\n1 2.5\n2 0.5\n", "0 1\n0 2\n", "swapped"),
        (
            "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n",
            "id,value\n0,1\n1,2\n2,3\n",
            "from 1 and the signal from 0",
        ),
    ],
)
def test_a_mix_up_of_two_files_is_named(first, second, message, capsys):
    Path("a").write_text(first)
    Path("b").write_text(second)
    assert main(["a", "b", "--sigma", "1", "--lam", "1", "--out", "out"]) == 1
    assert message in capsys.readouterr().err and not Path("out").exists()


@pytest.mark.parametrize(
    ("name", "nodes", "edges"),
    [
        ("nc_sids/sids2.gal", 100, 231),
        ("nc_sids/sids2.shp", 100, 245),
        ("columbus/columbus.gal", 49, 118),
        ("columbus/columbus.json", 49, 118),
        ("formats/virginia_queen.gal", 136, 293),
        ("formats/virginia_queen.mtx", 136, 293),
        ("formats/baltim_k4.gwt", 211, 512),
        ("tokyo/tokyomet262.shp", 262, 668),
    ],
)
def test_real_files(name, nodes, edges, data_folder):
    found = read_edges(data_folder / "maps" / name)
    assert (len(found.ids), found.edge_index.shape[1]) == (nodes, edges)
