"""The explorer's counts, searches and downloads agree with the table, and its state is all in view."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import make_blobs

import rsdask
from rsdask.cli import main
from tests.report.browsing import branches, downloaded, painted, saved

N_ROWS = 770
SENTENCES = [
    "The exchange rate is wrong",
    "Exchange-rates moved",
    "rate my exchange",
    "an unexchange rated thing",
    "top up failed",
    "stop upset tops",
    " Un Café à Zürich, Straße 51 ",
    "NA",
    "我的银行卡丢了",
    "",
]
DESCRIBED = ["text:text", "label:category", "digit:category", "account:number", "price:number", "code:category"]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("truth"), np.arange(N_ROWS)
    points, blob = make_blobs(N_ROWS, 2, centers=40, center_box=(-90, 90), random_state=1)
    frame = pd.DataFrame(
        {
            "url": [f"https://example.org/{'a' * 30}/{row + 5000}x/{'z' * 30}" for row in rows],
            "text": [SENTENCES[(one + (row % 4 == 0)) % 10] for row, one in enumerate(blob)],
            "label": [f"kind_{row % 77}k" if row % 77 else "exchange_rate" for row in rows],
            "digit": rows % 10,
            "account": 123456789012345001 + rows,
            "price": [["1.50", "007", "NA", "", "2", "1e-7", "0.1"][row % 7] for row in rows],
            "code": [["NA", "null", "", " DE", "DE"][row % 5] for row in rows],
        }
    ).astype(str)
    frame.to_csv(folder / "table.csv", index=False)
    tree = rsdask.cluster(pd.DataFrame(points, frame["url"].rename("url"), ["x", "y"]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rsdask.report.contents._ID_BYTES", 1000)
        patch.setattr("rsdask.report.contents._NAMED", 50)
        rsdask.write_report(tree, folder / "report.html", n_clusters=40, describe=DESCRIBED, table=folder / "table.csv")
    return folder / "report.html", frame


def found(page):
    return page.evaluate("selection().map(row => data.positions[row]).sort((a, b) => a - b)")


def settled(page):
    """After the map has glided, and the address has caught up."""
    page.wait_for_timeout(50)
    while page.evaluate("Boolean(canvas.__transition || pause)"):
        page.wait_for_timeout(50)
    return painted(page)


def draw_lasso(page):
    box = page.locator("#map").bounding_box()
    page.click("#lasso")
    page.mouse.move(box["x"] + 2, box["y"] + 2)
    page.mouse.down()
    for across, down in ((0.01, 0.01), (0.6, 0.01), (0.6, 0.99), (0.01, 0.99)):
        page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"])
    page.mouse.up()


def test_a_download_has_the_ids_and_cells_as_they_were_written(report, show):
    path, frame = report
    file = saved(show(path)).path()
    assert file.read_bytes().startswith(b"\xef\xbb\xbfid,row,")
    table = pd.read_csv(file, dtype=str, keep_default_na=False).drop(columns=["row", "cluster", "name"])
    pd.testing.assert_frame_equal(table.rename(columns={"id": "url"}), frame)


def test_a_search_finds_what_was_meant(report, show):
    path, frame = report
    page = show(path)

    def saying(*sentences):
        return frame.index[frame["text"].isin([SENTENCES[at] for at in sentences])].tolist()

    for query, rows in {
        "exchange rate": saying(0, 1),
        '"Exchange rate"': saying(0, 1),
        "“exchange rate”": saying(0, 1),
        '"exchange rate" wrong': saying(0),
        '"wrong rate"': [],
        "wrong rate": saying(0),
        "top up": saying(4),
        "exchange_rate": list(range(0, N_ROWS, 77)),
        "zurich, STRASSE": saying(6),
        '"strasse 51"': saying(6),
        "银行": saying(8),
        "digit 7": list(range(7, N_ROWS, 10)),
        "Digit: 7": list(range(7, N_ROWS, 10)),
        "code NA": list(range(0, N_ROWS, 5)),
        "price 1.5": list(range(0, N_ROWS, 7)),
        "123456789012345003": [2],
        "417": [417],
        "row 7": [7],
        frame["url"][33]: [33],
        "( [*": [],
        "cafe": saying(6),
    }.items():
        page.fill("#search", query)
        assert (found(page), page.inner_text("#count")) == (rows, f"{len(rows)} found"), query
    assert set(page.locator("#members mark").all_text_contents()) == {"Café"}

    page.fill("#search", "exchange rate")
    page.click("#meanings button:has-text('whole words')")
    assert found(page) == saying(0)
    assert page.inner_text("#meanings [aria-pressed=true] small") == str(len(saying(0)))
    page.fill("#search", "strasse 5")
    assert "phrase" not in page.inner_text("#meanings")
    page.fill("#search", "top up")
    page.click("#meanings button:has-text('cluster names')")
    assert all("top up" in name and len(set(sizes.split(" of "))) == 1 for name, sizes in branches(page))


def test_a_keyword_finds_the_count_that_it_shows(report, show):
    page = show(report[0])
    page.select_option("#colour", label="digit")
    for step in (None, "#tree .branch bdi", "#legend button"):
        if step:
            page.click(step)
        chips = page.locator(".chips button:visible")
        assert chips.count() > 1
        for chip in chips.all()[:3]:
            count, term = int(chip.locator("small").inner_text()), chip.locator("bdi").inner_text()
            chip.click()
            texts = report[1]["text"][found(page)].str.lower().str.replace("-", " ")
            assert len(texts) == count and all(term in text for text in texts)
            page.fill("#search", "")
            if step:
                page.click("#tree .branch bdi")


def test_every_filter_is_shown_and_can_be_cleared_alone(report, show):
    page = show(report[0])
    draw_lasso(page)
    caught = set(found(page))
    page.select_option("#colour", label="digit")
    page.click("#legend button:has-text('3')")
    page.select_option("#colour", label="cluster")
    page.fill("#search", "exchange")
    assert page.locator(".filter").all_inner_texts() == ["digit: 3", "Lasso", "Search: exchange"]
    assert page.inner_text("#showing") == f"{len(found(page))} of 770 rows"
    page.click(".filter:has-text('Search')")
    assert set(found(page)) == {row for row in caught if row % 10 == 3} != set()
    page.click(".filter:has-text('digit')")
    assert set(found(page)) == caught
    page.click(".filter")
    assert page.inner_text("#showing") == "All 770 rows"


@pytest.mark.parametrize("width", [1280, 360])
def test_few_hits_come_into_view_and_no_name_covers_them(report, show, width):
    page = show(report[0], width)
    for query in ("row 3", "row 500", "exchange_rate"):
        page.fill("#search", query)
        settled(page)
        hits = page.evaluate("selection().map(row => [screenX[row], screenY[row]])")
        stage = page.locator("#map").bounding_box()
        labels = [label.bounding_box() for label in page.locator("#labels div").all()]
        assert labels and (len(hits) > 1 or page.evaluate("frame.zoom.k") > 2)
        for x, y in hits:
            assert 0 < x < stage["width"] and 0 < y < stage["height"]
            x, y = x + stage["x"], y + stage["y"]
            assert not any(0 <= x - at["x"] <= at["width"] and 0 <= y - at["y"] <= at["height"] for at in labels)
        assert page.locator("#members li").first.bounding_box()["y"] < 640


def test_the_legend_reaches_every_value(report, show):
    path, frame = report
    page = show(path)
    page.select_option("#colour", label="label")
    assert sorted(page.locator("#legend button").all_text_contents()) == sorted(set(frame["label"]))
    page.locator("#legend button").first.press("End")
    page.keyboard.press("Enter")
    assert set(frame["label"][found(page)]) == {"kind_76k"}
    page.select_option("#colour", label="code")
    assert page.locator("#legend button").all_text_contents() == ["DE", "NA", "null", "(empty)"]


def test_it_opens_with_every_top_topic_in_view_and_a_reload_changes_nothing(report, show):
    page = show(report[0])
    tops, pane = page.locator("#tree [aria-level='1']"), page.locator("#tree-pane").bounding_box()
    assert tops.count() > 3 and tops.last.bounding_box()["y"] + 27 <= pane["y"] + pane["height"]

    page.fill("#k", "25")
    page.select_option("#colour", label="digit")
    page.click("#legend button:has-text('2')")
    draw_lasso(page)
    page.fill("#search", "e")
    page.click("#meanings button:has-text('anywhere')")
    page.click("#tree .cluster bdi")
    page.click("#tree .cluster .twisty")
    page.click("#members li")
    page.click("#zoom-in")

    def seen():
        settled(page)
        texts = [page.inner_text(part) for part in ("#strip", "#tree", "#name", "#count", "#members .current")]
        controls = [page.input_value(part) for part in ("#k", "#search", "#colour")]
        return texts, controls, found(page)

    before, looking = seen(), page.evaluate("lookingAt()")
    page.reload()
    assert seen() == before and page.evaluate("lookingAt()") == pytest.approx(looking, abs=1)

    page.goto(re.sub(r"(report%22%3A%22)\w+", r"\g<1>other", page.url))
    page.reload()
    assert page.inner_text("#showing") == "All 770 rows"


def test_the_keyboard_never_loses_its_place(report, show):
    page = show(report[0])
    page.select_option("#colour", label="label")
    place = """() => { const one = document.activeElement;
        const isSeen = one !== document.body && one.checkVisibility() && getComputedStyle(one).outlineStyle !== "none";
        return isSeen ? one.closest("header, #strip, section, #run").id || "header" : "lost" }"""
    page.focus("#k")
    stops = []
    while stops[-1:] != ["run"]:
        page.keyboard.press("Tab")
        stops.append(page.evaluate(place))
        assert len(stops) < 45
    assert list(dict.fromkeys(stops)) == ["header", "tree-pane", "map-pane", "details", "run"]

    for control, pane in [
        ("#more", "details"),
        ("#legend button", "map-pane"),
        ("#tree .branch", "tree-pane"),
        (".chips button", "details"),
        ("#meanings button", "strip"),
        (".filter >> nth=1", "strip"),
        ("#path button", "details"),
        ("#clear", "header"),
        ("#fold", "tree-pane"),
    ]:
        page.locator(control).first.press("Enter")
        assert page.evaluate(place) == pane, control
    page.locator("#members li").first.press("Escape")
    assert page.evaluate(place) == "details"


def test_a_sample_gives_true_sizes_and_its_download_says_what_it_is(show, tmp_path, monkeypatch):
    monkeypatch.setattr("rsdask.tree.describing.naming.MOST_ROWS", 5000)
    monkeypatch.setattr("rsdask.report.contents._NAMED", 20)
    monkeypatch.chdir(tmp_path)
    points = np.random.default_rng(0).normal(size=(8000, 2))
    table = {"side": np.where(points[:, 0] > 1, "far", "near"), "key": [f"k{row % 600}" for row in range(8000)]}
    tree = rsdask.cluster(points, tmp_path / "a tree")
    rsdask.write_report(tree, tmp_path / "report.html", n_clusters=6, describe=["side", "key:category"], table=table)
    page, sizes = show(tmp_path / "report.html"), sorted(tree.sizes(n_clusters=6))[::-1]
    assert "of the 8,000 rows" in page.inner_text("#map-note")
    assert [size for _, size in branches(page)] == [f"{size:,}" for size in sizes]

    page.click("#tree .cluster bdi")
    assert page.inner_text("#count") == f"{sizes[0]:,} members"
    lines = downloaded(page)
    assert saved(page).suggested_filename == f"sample-of-{len(lines)}-rows.csv" and len(lines) < sizes[0]
    assert sum(float(line["stands_for"]) for line in lines) == pytest.approx(sizes[0], abs=0.5)
    command = page.inner_text("#sample-note code")
    assert lines[0]["sample"].endswith(command) and main(shlex.split(command)[1:]) == 0
    assert (pd.read_csv("labels.csv")["cluster"] == int(lines[0]["cluster"])).sum() == sizes[0]

    page.fill("#search", "side far")
    estimate = re.fullmatch(r"≈([\d,]+) found", page.inner_text("#count"))[1]
    assert int(estimate.replace(",", "")) == pytest.approx((points[:, 0] > 1).sum(), rel=0.03)
    assert {size.partition(" of ")[2] for _, size in branches(page)} <= {f"{size:,}" for size in sizes}
    page.fill("#search", f"row {lines[0]['row']}")
    assert page.inner_text("#count") == "1 found"

    page.click("#clear")
    before = painted(page)
    page.fill("#k", "200")
    page.click("#fold")
    assert painted(page) != before and len(branches(page)) == 200
    page.select_option("#colour", label="key")
    page.click("#legend button:has-text('100 more')")
    assert page.locator("#legend button").count() == 600


def test_a_download_names_the_cells_that_were_cut(show, tmp_path, monkeypatch):
    monkeypatch.setattr("rsdask.report.contents.MOST_BYTES", 20_000)
    table = {"text": ["whole…", *(f"{row} {'long words ' * 200}" for row in range(19))]}
    rsdask.write_report(rsdask.cluster(np.arange(20.0)[:, None]), tmp_path / "r.html", describe="text", table=table)
    page = show(tmp_path / "r.html")
    assert "cut short" in page.inner_text("#members-note")
    assert [line["cut_short"] for line in downloaded(page)] == ["", *["text"] * 19]


def test_sizes_and_shares_count_the_weights_of_rows(show, tmp_path):
    points, blob = make_blobs(60, centers=[[0, 0], [50, 50]], shuffle=False, random_state=0)
    is_heavy = np.arange(60) < 10
    tree = rsdask.cluster(points, sample_weight=np.where(is_heavy, 9, 1 - blob / 4))
    table = {"kind": np.where(is_heavy, "heavy", "light")}
    rsdask.write_report(tree, tmp_path / "report.html", n_clusters=2, describe="kind", table=table)
    page = show(tmp_path / "report.html")
    assert [size for _, size in branches(page)] == ["110", "22.5"]
    assert branches(page)[0][0].startswith("heavy")
    page.fill("#search", "heavy")
    page.wait_for_function("() => document.getElementById('showing').textContent === '90 of 132.5 rows'", timeout=5000)
