"""What is decided for someone who gives no options: ids, columns that measure nothing, scaling, and refusals."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_digits, load_iris, load_wine
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import rsdask
from rsdask.inputs.opening import open_source
from rsdask.inputs.options import ReadOptions
from rsdask.options import Options
from tests.inputs.reading import read, refusal

RNG = np.random.default_rng(0)
IRIS, SPECIES = load_iris(return_X_y=True)
TABLE = pd.DataFrame(IRIS, columns=list("abcd"))
WINE, DIGITS = load_wine(as_frame=True), load_digits(as_frame=True).data
SHUFFLED = RNG.permutation(150)


@pytest.fixture(params=["csv", "parquet", "frame"])
def held(request, tmp_path):
    def convert(frame):
        if request.param == "frame":
            return frame
        getattr(frame, f"to_{request.param}")(path := tmp_path / f"a.{request.param}", index=False)
        return path

    return convert


@pytest.mark.parametrize(
    ("name", "ids"),
    [
        ("id", np.arange(1, 151)),
        ("ID", np.arange(150) // 2),
        ("customerId", SHUFFLED * 7919),
        ("Sample No", SHUFFLED + 5000),
        ("n", SHUFFLED),
        ("Kunde", np.cumsum(SHUFFLED + 1)),
        ("doc_id", [f"{at:05}" for at in SHUFFLED]),
        ("specimen", [f"s{at}" for at in SHUFFLED]),
    ],
)
def test_a_column_of_ids_names_the_rows(held, name, ids):
    found = read(held(pd.DataFrame({name: ids}).join(TABLE)))
    assert np.array_equal(found.values, IRIS) and found.ids == list(map(str, ids))
    assert found.reading.id_type == (None if isinstance(ids, list) else "int64")


@pytest.mark.parametrize(
    "column",
    [
        {"patient_id": np.arange(150) // 4},
        {"label": SPECIES},
        {"cell_type": SPECIES * 10},
        {"date": 45_000 + np.arange(150) % 7},
        {"created_at": 1.7e9 + RNG.uniform(0, 1e6, 150)},
        {"built": RNG.integers(1950, 2020, 150)},
    ],
)
def test_numbers_that_measure_nothing_are_left_out_unless_asked_for(held, column):
    data = held(TABLE.assign(**column))
    found = read(data)
    assert np.array_equal(found.values, IRIS) and found.reading.left_out.keys() == column.keys()
    assert read(data, as_is=True).values.shape == read(data, columns="1-5").values.shape == (150, 5)


@pytest.mark.parametrize(
    "column",
    [
        {"income": 50_000 + SHUFFLED * 311},
        {"cylinders": 4 + 2 * SPECIES},
        {"refractive_index": RNG.random(150)},
        {"room_number": SHUFFLED % 9},
        {"x": np.arange(150), "y": SHUFFLED % 5},
    ],
)
def test_whole_measurements_stay(held, column):
    found = read(held(TABLE.assign(**column)))
    assert found.ids is None and found.reading.columns == [*"abcd", *column]


def test_a_count_beside_many_embedding_columns(held):
    vectors = pd.DataFrame(RNG.normal(size=(150, 40))).add_prefix("e")
    found = read(held(vectors.assign(tokens=SHUFFLED % 70 * 3)))
    assert np.array_equal(found.values, vectors) and found.source.scale == "none"
    components = pd.DataFrame(IRIS).add_prefix("PC")
    assert np.array_equal(read(held(components.assign(genes=SHUFFLED % 70 * 30))).values, IRIS)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(SHUFFLED * 3),
        pd.Index(SHUFFLED.astype("u8") + 2**63, name="key"),
        pd.Index(SHUFFLED.astype(str)),
        pd.date_range("2024-01-31", periods=150, freq="7h"),
    ],
)
def test_results_join_back(tmp_path, index):
    frame = TABLE.set_axis(index)
    tree = rsdask.cluster(frame)
    assert pd.Index(tree.ids()).equals(index) and tree.ids([7])[0] == index[7]
    tree.export(tmp_path / "labels.parquet")
    assert pd.Index(pd.read_parquet(tmp_path / "labels.parquet")["id"]).equals(index)


def test_ids_are_integers_only_if_all_are(save):
    lines = "id,x\n" + "".join(f"{at},{at % 7}.5\n" for at in range(3000))
    assert read(save(lines)).reading.id_type == "int64"
    assert read(save(lines + "007,1\n")).reading.id_type is None
    assert "line 3002" in refusal(save(lines + ",1\n"))


@pytest.mark.parametrize("totals", ["Total,,10", ",Total,10"])
def test_a_row_of_totals_has_no_say_in_the_ids(save, totals):
    found = read(save("id,soil,x\n" + "".join(f"{10 * x},clay,{x}\n" for x in range(1, 5)) + totals))
    assert (found.ids, found.reading.id_type) == (["10", "20", "30", "40"], "int64")


def test_an_id_column_outranks_old_row_numbers():
    assert read(TABLE.assign(id=SHUFFLED)[5:]).ids[0] == str(SHUFFLED[5])


def scale_of(data, **options):
    return open_source(data, ReadOptions(), under=Options(**options)).scale


def test_columns_in_different_units_are_scaled():
    grades = pd.DataFrame(RNG.integers(0, 4, (150, 8)), columns=list("abcdefgh"))
    flags = pd.DataFrame(RNG.integers(0, 2, (150, 8)), columns=list("abcdefgh"))
    for data in (
        WINE.data,
        WINE.data.to_numpy(),
        load_breast_cancer().data,
        TABLE * [1, 1000, 1, 1],
        grades.assign(age=RNG.integers(0, 80, 150)),
        flags.assign(income=RNG.integers(0, 90_000, 150)),
        pd.DataFrame(RNG.normal(size=(150, 6)) * [1, 1, 500, 1, 1, 1]).add_prefix("f"),
    ):
        assert scale_of(data) == "standard"
    for options in ({"scale": "none"}, {"linkage": "midpoint"}, {"metric": lambda a, b: 0.0}):
        assert scale_of(WINE.data, **options) == "none"


def test_columns_in_one_unit_are_not():
    components = PCA(8).fit_transform(WINE.data)
    rogue = RNG.normal(size=(150, 128)) * np.where(np.arange(128) == 50, 60, 1)
    words = [f"{a}{b}" for a in "abcdefgh" for b in "ijklm"]
    counts = RNG.negative_binomial(1, 1 / (1 + 90 / np.arange(1, 41) ** 1.5), (300, 40))
    for data in (
        *(TABLE, IRIS, DIGITS, DIGITS / 16, DIGITS.to_numpy()),
        *(components, pd.DataFrame(components).add_prefix("PC"), rogue, pd.DataFrame(rogue)),
        *(counts, pd.DataFrame(counts, columns=words), pd.DataFrame(np.log1p(counts), columns=words)),
        pd.DataFrame(RNG.random((150, 3)) * [900, 900, 5], columns=list("xyz")),
    ):
        assert scale_of(data) == "none"


def test_the_scaling_is_kept_and_applied_to_new_rows(tmp_path):
    tree = rsdask.cluster(WINE.frame, tmp_path)
    labels = tree.labels(n_clusters=3)
    assert adjusted_rand_score(WINE.target, labels) > 0.65 and tree.info()["options"]["scale"] == "standard"
    assert np.array_equal(tree.assign(WINE.data[::9], n_clusters=3), labels[::9])
    assert rsdask.cluster(WINE.frame, tmp_path).info()["options"]["scale"] == "standard"
    rsdask.cluster(WINE.frame, tmp_path, scale="none", overwrite=True)
    assert rsdask.cluster(WINE.frame, tmp_path).info()["options"]["scale"] == "none"


def test_a_store_that_took_its_input_as_it_was_goes_on_so(tmp_path):
    frame = TABLE.assign(id=SHUFFLED)
    assert rsdask.cluster(frame, tmp_path, as_is=True).info()["n_features"] == 5
    assert rsdask.cluster(frame, tmp_path).info()["n_features"] == 5
    assert rsdask.cluster(frame, tmp_path, overwrite=True).info()["n_features"] == 4


EDGES = np.array([(node, (node * 7 + k) % 40) for node in range(40) for k in range(1, 16, 2)])
LONG = pd.DataFrame(RNG.random((1200, 3))).assign(sample_id=[f"s{at}" for at in range(1200)]).melt("sample_id")
DISTANCES = np.linalg.norm(IRIS[::5, None] - IRIS[::5], axis=2)


@pytest.mark.parametrize(
    ("data", "cure"),
    [
        (DISTANCES, "--metric precomputed"),
        (pd.DataFrame(np.exp(-DISTANCES)), "--network"),
        (kneighbors_graph(IRIS, 5), "--network"),
        (EDGES, "--network"),
        (np.column_stack([np.arange(150), RNG.normal(size=(150, 384))]), "--id-column 1"),
        (pd.DataFrame(EDGES * 13 + 5, columns=["source", "target"]), "--network"),
        (pd.DataFrame(EDGES.astype(str), columns=["a", "b"]).radd("n").assign(w=0.5), "--network"),
        (LONG.astype({"variable": str}).assign(variable=lambda frame: "g" + frame["variable"]), "pivot"),
        (pd.DataFrame(np.add(EDGES, [0, 100]), columns=["user_id", "item_id"]).assign(stars=3.5), "pivot"),
    ],
)
def test_what_is_not_a_row_for_each_item_is_refused(data, cure):
    assert cure in refusal(data)
    assert len(read(data, as_is=True).values) == data.shape[0]


def test_points_with_whole_coordinates_are_no_edges(save):
    assert len(read(save("".join(f"{x} {y}\n" for x in range(9) for y in range(9)))).values) == 81
    for seed in range(20):
        points = np.random.default_rng(seed).integers(0, 30, (100, 2))
        assert len(read(points).values) == len(read(pd.DataFrame(points, columns=["age", "visits"])).values) == 100


@pytest.mark.parametrize("metric", ["jaccard", "hamming"])
def test_measurements_are_no_sets(metric):
    with pytest.raises(rsdask.InputError, match="leave out --metric"):
        scale_of(RNG.random((50, 20)), metric=metric)
    assert scale_of(RNG.poisson(0.5, (50, 20)), metric=metric) == "none"


def test_similarities_are_no_distances():
    graph = kneighbors_graph(DIGITS[:400], 10, mode="distance")
    assert rsdask.cluster(graph, metric="precomputed").n_rows == 400
    for values in (np.exp(-graph.data / 20), np.ones(graph.nnz)):
        with pytest.raises(rsdask.InputError, match="similarities, not distances"):
            rsdask.cluster(sparse.csr_array((values, graph.indices, graph.indptr)), metric="precomputed")


def test_vectors_of_two_models(save, tmp_path):
    vectors = RNG.normal(size=(300, 64))

    def saved(name, rows, model):
        return save("".join(json.dumps({"v": row, "meta": {"model": model}}) + "\n" for row in rows.tolist()), name)

    stored = read(saved("in/a.jsonl", vectors, "small")).reading
    later = saved("in/b.jsonl", vectors[:5], "large")
    assert "'small' and 'large'" in refusal(tmp_path / "in") and "'small' and 'large'" in refusal(later, stored=stored)
    assert len(read(tmp_path / "in", exclude="meta.model").values) == 305
    np.save(tmp_path / "a.npy", vectors)
    np.save(tmp_path / "b.npy", vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
    assert "two models" in refusal(tmp_path / "*.npy")


def test_the_estimator_keeps_the_names_of_columns():
    places = pd.DataFrame({"lon": RNG.uniform(-80, 80, 200), "lat": RNG.uniform(55, 85, 200)})
    model = rsdask.RSClustering(5, metric="haversine").fit(places)
    assert np.array_equal(
        model.labels_, rsdask.cluster(places[["lat", "lon"]], metric="haversine").labels(n_clusters=5)
    )
    assert np.array_equal(model.predict(places[:20]), model.labels_[:20])
