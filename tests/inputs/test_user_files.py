"""Public files as their authors saved them."""

import pytest

from tests.inputs.reading import read, refusal


@pytest.fixture
def files(shared):
    return shared / "data" / "userfiles"


@pytest.mark.parametrize(
    ("name", "shape", "first", "n_left_out"),
    [
        ("vehicle.arff", (846, 18), 95, 1),
        ("ecoli.data", (336, 7), 0.49, 1),
        ("synthetic_control.data", (600, 60), 28.7812, 0),
        ("10x_pbmc68k_reduced.h5ad", (700, 765), -0.326, 0),
        ("siftsmall_query.fvecs", (100, 128), 1, 0),
    ],
)
def test_files_that_need_no_flag(files, name, shape, first, n_left_out):
    result = read(files / name)
    assert (result.values.shape, len(result.reading.left_out), result.warnings) == (shape, n_left_out, "")
    assert result.values[0, 0] == pytest.approx(first)


def test_autos(files):
    assert "57 missing values" in refusal(files / "autos.arff")
    result = read(files / "autos.arff", missing="median")
    assert (result.values.shape, len(result.reading.left_out)) == ((205, 15), 11)
    assert result.reading.left_out["symboling"] == "declared nominal"
    assert result.source.scale == "standard"


def test_breast_cancer(files):
    path = files / "breast-cancer-wisconsin.data"
    assert "16 missing values (NaN or empty) in 16 of its 699 rows (column 7: 16)" in refusal(path)
    result = read(path, missing="drop")
    assert (result.values.shape, len(result.ids), len(set(result.ids)), result.warnings) == ((683, 9), 699, 645, "")


def test_horse_colic(files):
    path = files / "horse-colic.data"
    assert "--id-column 3" in refusal(path)
    assert "1,605 missing values" in refusal(path, as_is=True)
    assert {"column 25", "column 26", "column 27"} <= set(read(path, missing="median", id_column=3).reading.left_out)
    result = read(path, missing="median", id_column=3, exclude="23-28")
    assert (result.values.shape, len(set(result.ids))) == ((300, 21), 284)


def test_wine_quality(files):
    assert read(files / "winequality-red.csv").values.shape == (1599, 11)


def test_penguins(files):
    path = files / "penguins-raw.csv"
    assert "35 missing values (NaN or empty) in 14 of" in refusal(path)
    assert read(path, missing="drop").values.shape == (330, 6)
    result = read(path, missing="drop", exclude="Sample Number", id_column="Individual ID")
    assert (result.values.shape, result.ids[0], len(result.ids)) == ((330, 6), "N1A1", 344)


def test_old_anndata(files):
    path = files / "10x_pbmc68k_reduced.h5ad"
    assert read(path, array="X_pca").values.shape == (700, 50)
    assert read(path, array="raw.X").source.sparse
    assert read(path).ids[0] == "AAAGCCTGGCTAAC-1"
    kinds = set(read(path, array="X_umap", id_column="bulk_labels").ids)
    assert (len(kinds), "Dendritic" in kinds) == (10, True)


def test_matrices_and_networks_name_their_flag(files):
    assert "--metric precomputed" in refusal(files / "moving_pictures_dm.tsv")
    assert "--network" in refusal(files / "graph.dat")
    for name in ("jazz.net", "netscience.gml", "socfb-Haverford76.mtx"):
        assert "--network" in refusal(files / name)
