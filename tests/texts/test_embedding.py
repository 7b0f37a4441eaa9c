"""Texts in, with the real default model."""

import csv
import json
import shutil
from pathlib import Path

import huggingface_hub
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import rsdask
from rsdask.embedding import stage
from rsdask.embedding.model import DEFAULT_MODEL, Encoder, Model
from rsdask.embedding.texts import TextSource
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.whole_tables import as_texts

PLACES = ("Paris", "Rome", "Oslo", "Lima", "Cairo", "Tokyo", "Quito", "Delhi")
DISHES = ("lasagne", "risotto", "pancakes", "soup", "curry", "bread", "omelette", "stew")
TEXTS = [f"Book me a flight to {place}, please" for place in PLACES] + [f"A recipe for {dish}" for dish in DISHES]
TOPICS = [0] * 8 + [1] * 8


def save(path, texts, first=0):
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([("id", "body"), *((f"t{at}", text) for at, text in enumerate(texts, first))])


def folder_of(model):
    return Path(huggingface_hub.hf_hub_download(model.name, "tokenizer.json", local_files_only=True)).parent


def test_vectors_are_those_of_the_published_model(shared):
    known = pq.read_table(shared / "data/embeddings/banking77.parquet")[:20]
    theirs = np.array(known["embedding"].to_pylist())
    ours = Model.named(None).loaded().embed(known["text"].to_pylist())
    assert ((ours * theirs).sum(axis=1) / np.linalg.norm(theirs, axis=1)).min() > 0.97


def test_a_vector_does_not_depend_on_its_batch_and_counts_the_end_of_a_long_text():
    encoder, start = Model.named(None).loaded(), "Thank you for writing to our support team. " * 30
    np.testing.assert_allclose(encoder.embed(TEXTS)[3], encoder.embed(TEXTS[3:4])[0], atol=1e-6)
    one, other = encoder.embed([start + "My card was stolen. " * 40, start + "A recipe for soup. " * 40])
    assert one @ other < 0.9


def test_a_list_of_texts_is_clustered_named_and_assigned_to(embedded):
    tree = rsdask.cluster([*TEXTS, "  ", None, TEXTS[0]])
    assert tree.labels(n_clusters=2).tolist() == [*TOPICS, -1, -1, 0]
    assert sorted(embedded) == sorted(TEXTS)
    flights, recipes = tree.cluster_table(n_clusters=2)["name"].to_pylist()
    assert "flight" in flights and "recipe" in recipes
    found = tree.nearest(["How do I bake a cake?", "", TEXTS[2]], n_clusters=2).to_pydict()
    assert found["cluster"] == [1, -1, 0] and found["nearest_id"][1:] == [None, 2] and found["distance"][2] < 1e-6
    assert tree.assign([" "], n_clusters=2).tolist() == [-1]
    with pytest.raises(rsdask.InputError, match="Give texts"):
        tree.assign(np.ones((2, 384)))


def test_a_series_keeps_its_index_and_workers_embed(client, tmp_path, embedded):
    tree = rsdask.cluster(pd.Series([*TEXTS, None], range(100, 117), "string"), tmp_path / "tree", client)
    assert tree.labels(n_clusters=2).tolist() == [*TOPICS, -1] and tree.ids().tolist() == list(range(100, 117))
    assert tree.assign(["a plane ticket"], n_clusters=2, client=client).tolist() == [0]
    assert embedded == []


@pytest.mark.parametrize(
    "data", [["a.csv", "my data.parquet"], ["s3://b/x"], ["parts/*"], [[1.0, 2.0]], [1.0, 2.0], ["[1e-3, 2]"]]
)
def test_paths_and_numbers_are_no_texts(data):
    assert as_texts(data, ReadOptions()) == (data, ReadOptions())


AWKWARD = ["# not a comment", "order 12 of 30, 2 missing", 'a "quote"; and\na break', "=1+1", "NA", "café"]


@pytest.mark.parametrize(
    "write",
    [
        lambda frame, path: frame.to_csv(path, index=False),
        lambda frame, path: frame.to_csv(path),
        lambda frame, path: frame[["body"]].to_csv(path, index=False),
        lambda frame, path: frame.rename(columns=str.upper).to_csv(path, index=False, sep=";", encoding="utf-16"),
        lambda frame, path: path.write_text("Tickets of May\n\n" + frame.to_csv(index=False, sep="\t")),
        lambda frame, path: frame.to_json(path, orient="records", lines=True),
        lambda frame, path: frame.astype("category").to_parquet(path),
    ],
)
def test_texts_are_read_as_they_were_saved(write, tmp_path):
    write(pd.DataFrame({"body": AWKWARD, "team": "a b"}), tmp_path / "tickets")
    batches = TextSource(tmp_path / "tickets", ReadOptions(text="body")).batches(2**20)
    assert [text for batch in batches for text in batch.values] == AWKWARD


def test_lines_of_a_text_file(cli):
    Path("lines.txt").write_text("\n".join(TEXTS))
    assert cli("run lines.txt tree --text 1").status == 0
    assert rsdask.open("tree").labels(n_clusters=2).tolist() == TOPICS


def test_mistakes_name_their_cure(cli):
    save("tickets.csv", TEXTS)
    for flags, cure in {
        "": "give --text body",
        "--text bodi": "Did you mean 'body'",
        "--model x": "with --text",
        "--text body --model ./absent": "no model in",
        "--text body --metric jaccard": "Leave out --metric",
    }.items():
        outcome = cli(f"run tickets.csv tree {flags}")
        assert outcome.status == 2 and cure in outcome.err
    save("tickets.csv", ["", " "])
    assert "has no texts" in cli("run tickets.csv tree --text body").err


def test_embedding_resumes_and_a_rebuild_embeds_only_what_is_new(cli, embedded, monkeypatch):
    save("tickets.csv", TEXTS)
    monkeypatch.setattr(stage, "_CHUNK_ROWS", 4)
    embed = Encoder.embed
    with monkeypatch.context() as patch:
        patch.setattr(Encoder, "embed", lambda self, texts: embed(self, texts) if len(embedded) < 8 else 1 / 0)
        assert cli("run tickets.csv tree --text body --workers 1").status == 1
    assert cli("run tickets.csv tree --text body").status == cli("run tickets.csv tree").status == 0
    assert sorted(embedded) == sorted(TEXTS) and cli("verify tree").status == 0

    embedded.clear()
    save("tickets.csv", texts := ["How to roast a duck", "", *TEXTS[::-1]])
    assert "other data" in cli("run tickets.csv tree --text body").err
    assert cli("run tickets.csv tree --text body --overwrite").status == 0 and embedded == texts[:1]
    assert cli("export tree vectors -o v.npy").status == cli("export tree vectors -o v.parquet").status == 0
    expected = Model.named(None).loaded().embed([texts[0], *texts[2:]])
    np.testing.assert_allclose(np.load("v.npy"), np.insert(expected, 1, np.nan, axis=0), atol=1e-6)
    np.testing.assert_allclose(pq.read_table("v.parquet")["vector"].to_pylist(), expected, atol=1e-6)


def test_a_store_keeps_to_its_model_wherever_that_lies(cli):
    save("tickets.csv", TEXTS)
    assert cli("run tickets.csv tree --text body").status == 0
    about = json.loads(cli("info tree --json").out)["reading"]["text"]
    assert about["model"] == DEFAULT_MODEL and len(about["revision"]) == 40
    shutil.copytree(folder_of(Model.named(None)), "copy", copy_function=lambda old, new: Path(new).symlink_to(old))
    assert cli("assign tree tickets.csv --model copy").status == 0
    Path("copy/1_Pooling").mkdir()
    Path("copy/1_Pooling/config.json").write_text('{"pooling_mode_cls_token": true}')
    for command in ("assign tree tickets.csv", "run tickets.csv tree --text body"):
        assert "another model's" in cli(f"{command} --model copy").err
    assert "Embedding 16 distinct" in cli("run tickets.csv tree --text body --model copy --overwrite").err


def test_a_download_is_announced_first_and_the_hub_is_not_asked_again(tmp_path, monkeypatch, caplog):
    model, fetched, download = Model.named(None), [], huggingface_hub.hf_hub_download

    def as_if_absent(name, file, local_files_only=False, **more):
        if local_files_only and not fetched:
            raise FileNotFoundError
        fetched.append(caplog.text)
        return download(name, file, local_files_only=True, **more)

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", as_if_absent)
    assert Model.named(None) == model and f"Downloading the model {DEFAULT_MODEL}" in fetched[0]
    monkeypatch.delattr(huggingface_hub.HfApi, "model_info")
    monkeypatch.setattr(huggingface_hub, "model_info", None)
    assert Model.named(None) == Model.named(str(model)) == model


def test_an_update_embeds_only_changed_texts_and_the_rows_come_back_from_both_inputs(cli, embedded):
    save("tickets.csv", TEXTS)
    assert cli("run tickets.csv tree --text body").status == 0
    embedded.clear()
    save("new.csv", new := [TEXTS[14], "A recipe for salad", "", TEXTS[1]], first=14)
    Path("gone.csv").write_text("id\nt0\n")
    assert (outcome := cli("update tree new.csv --delete gone.csv")).status == 0, outcome.err
    assert embedded == ["A recipe for salad"]
    assert not any(b"Paris" in path.read_bytes() for path in Path("tree").rglob("*") if path.is_file())
    assert (outcome := cli("labels tree -k 2 --with-input -o rows.parquet")).status == 0, outcome.err
    rows = pq.read_table("rows.parquet").to_pydict()
    assert rows["body"] == [*TEXTS[1:14], *new] and rows["cluster"] == [*TOPICS[1:], -1, 0]
    assert cli("export tree vectors -o v.parquet").status == 0
    expected = Model.named(None).loaded().embed(list(filter(None, rows["body"])))
    np.testing.assert_allclose(pq.read_table("v.parquet")["vector"].to_pylist(), expected, atol=1e-6)
    assert rsdask.cluster(TEXTS).update(["A recipe for salad"]).labels(n_clusters=2).tolist() == [*TOPICS, 1]


@pytest.mark.parametrize("more", ["", "incremental: true\n"])
def test_a_pipeline_embeds_only_new_texts(cli, embedded, more):
    Path("in").mkdir()
    save("in/a.csv", TEXTS)
    Path("job.yaml").write_text(
        "input: in\noutput: out\ntext: body\nclusters: 2\nexports: [labels.csv, clusters.csv]\n" + more
    )
    assert (outcome := cli("pipeline job.yaml")).status == 0, outcome.err
    embedded.clear()
    save("in/b.csv", ["A recipe for salad", TEXTS[0]], first=16)
    assert (outcome := cli("pipeline job.yaml")).status == 0, outcome.err
    assert embedded == ["A recipe for salad"]
    assert pd.read_csv("out/latest/labels.csv")["cluster"].tolist() == [*TOPICS, 1, 0]
    assert "flight" in Path("out/latest/clusters.csv").read_text()


def test_one_command_gives_a_named_report_and_one_the_distinct_rows(cli, embedded):
    save("tickets.csv", [*TEXTS, TEXTS[0].upper(), ""])
    assert (outcome := cli("report tickets.csv --text body")).status == 0, outcome.err
    outcome = cli("dedupe tickets.csv --text body --similarity 0.99 --with-input -o unique.parquet")
    assert outcome.status == 0, outcome.err
    assert pq.read_table("unique.parquet")["body"].to_pylist() == [*TEXTS, ""]
    assert len(embedded) == 17 and Path("report.html").exists()
    assert "recipe" in cli("show tickets.rsdask --clusters 2").out
