"""An updated tree in the page."""

import rsdask
from tests.report.browsing import branches, downloaded
from tests.updates.rows import frame


def test_the_page_has_the_lasting_numbers_the_names_and_the_changes(tmp_path, show):
    tree = rsdask.cluster(frame("a", [0, 1, 2] * 60))
    tree.name({0: "<b>Gone</b>", 2: "Loans"})
    tree = tree.update(frame("b", [7] * 40, seed=1), delete=tree.ids()[::3])
    rsdask.write_report(tree, tmp_path / "report.html")
    page = show(tmp_path / "report.html")
    assert [int(line["cluster"]) for line in downloaded(page)] == tree.labels().tolist()
    assert set(tree.labels()) == {1, 2, 3} and ["Loans", "60"] in branches(page)
    page.click("#changes summary:has-text('1 born, 1 ended')")
    assert page.locator("#changes tr").last.inner_text().split() == ["ended", "0", "60", "0", "<b>Gone</b>"]
    page.fill("#k", "1")
    page.click("#changes button:has-text('3')")
    assert page.input_value("#k") == "3" and "Cluster 3" in page.inner_text("#about")
