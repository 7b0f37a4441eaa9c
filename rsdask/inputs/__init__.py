"""Reading inputs. Rows of numbers pass through these steps:

1. `location`, `remote`, `listing`, `formats`: which files there are, their bytes, and their format.
2. `content`: what one file or object holds. That is a `Matrix` (`arrays/`) or a `Table` (`tables/`, `text/`).
3. `opening`: a `Reader` picks columns from the first file, and keeps its choices in a `Decoder` for all others.
4. `checked`, `doubts`: missing values, and whether the rows are points at all. The result is a `Source`.
5. `parts`, `dask_parts`: the same rows, read by workers or in place.

`matrices/` and `networks/` open distances and graphs by the same steps, and `annotations` opens a second table.
"""
