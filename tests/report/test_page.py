"""The report in headless Chromium."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from sklearn.datasets import make_blobs

import rsdask

ODD_ID = "</script><img src=x onerror=\"document.title='changed'\"><!-- $data & é花"
ODD_COLUMN = "<b>width</b> ${script}"


@pytest.fixture(scope="module")
def browser():
    executable = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if executable is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def show(browser):
    """Opens a report offline, and fails the test on any script error or further request."""
    context, faults = browser.new_context(offline=True), []

    def open_page(path, width=1280):
        page = context.new_page()
        page.set_viewport_size({"width": width, "height": 900})
        page.on("pageerror", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda request: request.url != path.as_uri() and faults.append(request.url))
        page.goto(path.as_uri())
        return page

    yield open_page
    context.close()
    assert faults == []


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    frame = pd.DataFrame(
        make_blobs(400, 2, centers=5, center_box=(-30, 30), random_state=1)[0], columns=[ODD_COLUMN, "y"]
    )
    frame.assign(name=[f"{at} {ODD_ID}" for at in range(400)]).to_csv(folder / "<i>&amp;.csv", index=False)
    tree = rsdask.cluster(folder / "<i>&amp;.csv", id_column="name", linkage="graph")
    rsdask.write_report(tree, folder / "report.html")
    return tree, folder / "report.html"


def listed(page):
    return page.eval_on_selector_all(
        "#clusters tbody tr", "rows => rows.map(row => [...row.cells].map(c => c.textContent))"
    )


def picture(page):
    return page.eval_on_selector("#map", "canvas => canvas.toDataURL()")


def test_choosing_a_level_changes_the_table_the_map_and_the_sizes(report, show):
    tree, path = report
    page = show(path)
    assert len(listed(page)) == tree.suggested_clusters
    before = picture(page)
    page.click("#cuts button:has-text('level 1')")
    sizes, ids = tree.sizes(level=1), tree.ids(tree.representatives(level=1))
    expected = [[str(at), str(sizes[at]), ids[at]] for at in np.argsort(-sizes, kind="stable")]
    assert page.is_visible("#more")
    page.click("#more")
    assert [[row[0], row[1], row[3]] for row in listed(page)] == expected
    assert picture(page) != before
    assert sum(map(int, page.locator("#sizes i + span").all_inner_texts())) == tree.n_clusters[0]


def test_clicking_the_tree_zooms_in_and_out(report, show):
    tree, path = report
    page = show(path)
    page.click("#cuts button:has-text('level 1')")
    block = page.locator(".tier:has-text('Level 2') .block").first
    narrow, largest = block.bounding_box()["width"], int(tree.sizes(level=2).argmax())
    block.click()
    assert page.locator(".block.focus").bounding_box()["width"] > 5 * narrow
    assert f"Level 2, cluster {largest}:" in page.inner_text("#chosen")
    assert sorted(int(row[0]) for row in listed(page)) == tree.children(largest, 2).tolist()
    page.click("#reset")
    assert block.bounding_box()["width"] == narrow


def test_clicking_a_point_picks_its_cluster(report, show):
    tree, path = report
    page = show(path)
    x, y = page.evaluate("places[17]")
    page.click("#map", position={"x": x, "y": y})
    assert page.inner_text("#clusters tr.current td") == str(tree.labels()[17])


def test_search_finds_a_representative(report, show):
    tree, path = report
    page = show(path)
    page.fill("#search", tree.ids(tree.representatives())[2].upper())
    assert [row[0] for row in listed(page)] == ["2"]


def test_users_text_stays_text(report, show):
    page = show(report[1])
    page.locator(".block").nth(1).hover()
    assert page.title() == "<i>&amp;.csv - rsdask report"
    assert all(ODD_ID in page.text_content(part) for part in ("#clusters", "#tip"))
    assert ODD_COLUMN in page.text_content("#options")
    assert page.locator("img, #options b, h1 i").count() == 0


def test_a_phone_needs_no_sideways_scrolling(report, show):
    page = show(report[1], width=360)
    page.locator(".block").nth(1).click()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.parametrize("rows", [[[1.0]], [[1.0, 2, 3], [3, 4, 5]], np.ones((30, 4))], ids=["one", "two", "equal"])
def test_tiny_trees(rows, show, tmp_path):
    rsdask.write_report(rsdask.cluster(np.array(rows)), tmp_path / "report.html")
    page = show(tmp_path / "report.html")
    page.locator(".block").last.click()
    assert sum(int(row[1]) for row in listed(page)) == len(rows)


def test_it_outlives_an_input_that_was_read_in_place(show, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("rsdask.spaces.dense.ingest.ALWAYS_COPIED_BYTES", 0)
    np.save(tmp_path / "rows.npy", make_blobs(200, 5, random_state=0)[0])
    tree = rsdask.cluster(tmp_path / "rows.npy", tmp_path / "tree")
    (tmp_path / "rows.npy").unlink()
    rsdask.write_report(tree, tmp_path / "report.html")
    page = show(tmp_path / "report.html")
    assert "input is gone" in page.inner_text("#map-note") and "rows.npy" in caplog.text
    assert all(tree.labels()[int(row[3])] == int(row[0]) for row in listed(page))
