"""What a reader of the report sees and saves."""

import csv


def branches(page, kind=".cluster"):
    cells = "all => all.map(one => [one.querySelector('bdi').textContent, one.querySelector('small').textContent])"
    return page.eval_on_selector_all(f"#tree {kind}", cells)


def painted(page):
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return page.eval_on_selector("#map", "canvas => canvas.toDataURL()")


def saved(page):
    with page.expect_download() as download:
        page.click("#download")
    return download.value


def downloaded(page):
    with open(saved(page).path(), newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))
