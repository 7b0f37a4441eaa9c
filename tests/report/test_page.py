"""The report in headless Chromium."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from sklearn.datasets import make_blobs

import rsdask
from tests.report.browsing import branches, downloaded, painted

ODD_ID = "</script><img src=x onerror=\"document.title='changed'\"><!-- $data & é花"
ODD_COLUMN = "=<b>kind</b> ${script}"
TOPICS = ["apple pie", "bicycle chain", "violin string", "garden hose", "银行卡"]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    rows, blob = make_blobs(400, 2, centers=5, center_box=(-30, 30), random_state=1)
    frame = pd.DataFrame(rows, columns=["x", "y"]).assign(
        name=[f"r{at}r {ODD_ID}" for at in range(400)],
        text=[f"=1+{at}, {TOPICS[one]}. {ODD_ID}" for at, one in enumerate(blob)],
        **{ODD_COLUMN: [f"@<i>{at % 3}" for at in range(400)]},
    )
    frame.to_csv(folder / "<i>&amp;.csv", index=False)
    tree = rsdask.cluster(folder / "<i>&amp;.csv", id_column="name", linkage="graph")
    rsdask.write_report(tree, folder / "report.html", n_clusters=5, describe=["text", ODD_COLUMN, "x"])
    return tree, folder / "report.html", frame


def test_it_opens_on_the_named_tree_and_a_named_map(report, show):
    page = show(report[1])
    painted(page)
    assert sorted(name for name, _ in branches(page)) == sorted(TOPICS)
    assert sorted(page.locator("#labels div").all_inner_texts()) == sorted(TOPICS)
    assert not page.is_visible("#stages")
    page.click("#run summary")
    assert page.is_visible("#stages") and page.is_visible("#options")


def test_any_cut_has_the_tree_s_clusters_and_the_terminal_s_names(report, show):
    tree, path, _ = report
    page = show(path)
    for count in (1, 2, 37, 150):
        page.fill("#k", str(count))
        if page.locator("#fold:has-text('Open')").is_visible():
            page.click("#fold")
        assert [int(line["cluster"]) for line in downloaded(page)] == tree.labels(n_clusters=count).tolist()
        lines = tree.show(n_clusters=count, describe=["text", ODD_COLUMN, "x"]).sections[0].lines
        assert branches(page, ".branch") == [[name.partition("─ ")[2], size] for _, size, _, name in lines]
    page.click("#suggested button")
    assert page.input_value("#k") == str(tree.suggested_clusters)


def test_opening_a_cluster_shows_its_facts_and_members(report, show):
    tree, path, frame = report
    page = show(path)
    before, own = painted(page), frame[frame["text"].str.contains("violin")]
    page.click("#tree .cluster:has-text('violin') bdi")
    assert f"Cluster {tree.labels(n_clusters=5)[own.index[0]]} · {len(own)} rows" in page.inner_text("#about")
    assert f"{own['x'].median():.4g}" in page.inner_text("#facts")
    page.click("#more")
    assert sorted(page.locator("#members p").all_text_contents()) == sorted(own["text"])
    assert painted(page) != before


def test_clicking_a_point_opens_its_cluster(report, show):
    tree, path, _ = report
    page = show(path)
    painted(page)
    x, y = page.evaluate("[screenX, screenY].map(along => along[data.positions.indexOf(17)])")
    page.click("#map", position={"x": x, "y": y})
    assert page.inner_text("#about").startswith(f"Cluster {tree.labels(n_clusters=5)[17]} ")


def test_search_finds_any_id_and_any_text(report, show):
    page = show(report[1])
    page.fill("#search", "R399R")
    assert [line["row"] for line in downloaded(page)] == ["399"]
    page.fill("#search", "银行")
    assert page.inner_text("#count") == "80 found"
    assert branches(page) == [["银行卡", "80 of 80"]]


def test_colouring_by_a_column_and_selecting_by_its_legend_or_a_lasso(report, show):
    page = show(report[1])
    pictures = {painted(page)}
    for column in ("x", ODD_COLUMN):
        page.select_option("#colour", label=column)
        pictures.add(painted(page))
    assert len(pictures) == 3
    page.click("#legend button:has-text('@<i>1')")
    assert [int(line["row"]) for line in downloaded(page)] == list(range(1, 400, 3))

    page.keyboard.press("Escape")
    page.click("#lasso")
    box = page.locator("#map").bounding_box()
    left, middle, top, bottom = box["x"] + 2, box["x"] + box["width"] / 2, box["y"] + 2, box["y"] + box["height"] - 2
    page.mouse.move(left, top)
    page.mouse.down()
    for corner in ((left, top + 1), (middle, top), (middle, bottom), (left, bottom)):
        page.mouse.move(*corner)
    page.mouse.up()
    x = report[2]["x"]
    across, caught = (x - x.min()) / (x.max() - x.min()), {int(line["row"]) for line in downloaded(page)}
    assert set(x.index[across < 0.49]) <= caught <= set(x.index[across < 0.51])


def test_the_keyboard_reaches_the_tree_the_map_and_the_search(report, show):
    page = show(report[1])
    press = page.keyboard.press
    for key in ("Tab", "ArrowUp"):
        press(key)
    assert len(branches(page)) == 6
    for key in ("Tab", "ArrowLeft", "/", "Tab", "ArrowDown", "Enter"):
        press(key)
    assert page.inner_text("#name") == branches(page)[1][0]
    for key in ("ArrowRight", "ArrowRight", "Enter"):
        press(key)
    assert page.inner_text("#about").startswith("Part of cluster")
    before = painted(page)
    page.press("#map", "ArrowLeft")
    assert painted(page) != before
    press("Escape")
    assert page.inner_text("#name") == "All rows"


def test_users_text_stays_text_in_the_page_and_in_a_download(report, show):
    page = show(report[1])
    painted(page)
    x, y = page.evaluate("[screenX[0], screenY[0]]")
    page.hover("#map", position={"x": x, "y": y})
    assert page.title() == "<i>&amp;.csv - rsdask report"
    assert all(ODD_ID in page.text_content(part) for part in ("#members", "#tip"))
    assert ODD_COLUMN in page.text_content("#facts")
    assert page.locator("img, b, h1 i, bdi i").count() == 0
    first, frame = downloaded(page)[0], report[2]
    assert (first["id"], first["text"], first[f"'{ODD_COLUMN}"]) == (frame.name[0], f"'{frame.text[0]}", "'@<i>0")
    assert float(first["x"]) == frame.x[0]


def test_a_phone_needs_no_sideways_scrolling(report, show):
    page = show(report[1], width=360)
    page.locator("#tree bdi").nth(1).click()
    page.click("#run summary")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_pictures_are_shown_and_other_files_are_not_read(show, tmp_path, caplog):
    for at in range(28):
        Image.new("RGB", (300, 200), (9 * at, 0, 0)).save(tmp_path / f"{at}.png")
    (tmp_path / "28.png").write_text("not a picture")
    frame = pd.DataFrame({"x": np.arange(30.0) ** 2, "path": [f"{at}.png" for at in range(30)]})
    frame.to_csv(tmp_path / "rows.csv", index=False)
    rsdask.write_report(rsdask.cluster(tmp_path / "rows.csv"), tmp_path / "report.html", describe="path")
    assert "2 of the pictures" in caplog.text
    page = show(tmp_path / "report.html")
    sizes = "all => Promise.all(all.map(one => one.decode().then(() => [one.naturalWidth, one.naturalHeight])))"
    assert page.eval_on_selector_all("#members img", sizes) == [[96, 64]] * 28


@pytest.mark.parametrize("rows", [[[1.0]], [[1.0, 2, 3], [3, 4, 5]], np.ones((30, 4))], ids=["one", "two", "equal"])
def test_tiny_trees(rows, show, tmp_path):
    rsdask.write_report(rsdask.cluster(np.array(rows)), tmp_path / "report.html")
    page = show(tmp_path / "report.html")
    page.locator("#tree bdi").last.click()
    painted(page)
    assert sum(int(size) for _, size in branches(page)) == len(rows)


def test_it_outlives_an_input_that_was_read_in_place(show, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("rsdask.spaces.dense.ingest.ALWAYS_COPIED_BYTES", 0)
    np.save(tmp_path / "rows.npy", make_blobs(200, 5, random_state=0)[0])
    tree = rsdask.cluster(tmp_path / "rows.npy", tmp_path / "tree")
    (tmp_path / "rows.npy").unlink()
    rsdask.write_report(tree, tmp_path / "report.html")
    page = show(tmp_path / "report.html")
    assert "rows.npy" in caplog.text
    assert [int(line["cluster"]) for line in downloaded(page)] == tree.labels().tolist()
