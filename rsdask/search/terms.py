"""Kernels for the neighbours of sparse rows, which are sought among the rows that share a heavy term.

A term is a column with the sign of its value. Each row names its heaviest terms as keys, and the rows with one key
make a group. A large group is halved until its parts are small, and all pairs in a part are measured.

Rows are `Lines` with sorted columns. They may end in padding, which has the value 0 and the column PADDING.
"""

from itertools import pairwise

import numpy as np

from rsdask.core.compiled import kernel
from rsdask.core.order import scramble
from rsdask.core.sparse_metrics import CANCELLED, Lines, gaps
from rsdask.search.lists import Lists, offer

PADDING = np.iinfo(np.int32).max
NO_KEY = -1
# The most that `compare` holds for each entry that it indexes.
INDEX_BYTES = 120

# Weights such as TF-IDF allow for rarity already, so it does little more than break ties.
_RARITY_POWER = 0.25
_SIGN_BITS = 16
_HALVING_ROUNDS = 3
_DIRECTION_SLOTS = 2**17
# A column that more than one row in so many has is multiplied faster as dense.
_DENSE_FROM = 6


@kernel
def count_columns(columns: np.ndarray, counts: np.ndarray) -> None:
    """Columns share the places of `counts` if there are more of them."""
    for column in columns:
        counts[np.uint32(column) % np.uint32(len(counts))] += 1


def rarities(counts: np.ndarray, n_rows: int) -> np.ndarray:
    """What a value is multiplied by to rank it. A column that only one row has leads to no other."""
    return np.where(counts > 1, np.log1p(n_rows / np.maximum(counts, 1)) ** _RARITY_POWER, 0).astype(np.float32)


@kernel
def heaviest_terms(rows: Lines, rarity: np.ndarray, n_keys: int) -> np.ndarray:
    """int64, shape (n, n_keys). Each row's keys, heaviest first, then NO_KEY. The column is a key's upper half."""
    keys, weights = np.full((len(rows.indptr) - 1, n_keys), NO_KEY, np.int64), np.empty(n_keys)
    for row in range(len(keys)):
        weights[:] = 0
        for entry in range(rows.indptr[row], rows.indptr[row + 1]):
            column, value = rows.indices[entry], rows.data[entry]
            weight, place = abs(value) * rarity[np.uint32(column) % np.uint32(len(rarity))], n_keys - 1
            if weight > weights[place]:
                while place and weight > weights[place - 1]:
                    weights[place], keys[row, place] = weights[place - 1], keys[row, place - 1]
                    place -= 1
                weights[place], keys[row, place] = weight, np.int64(column) << 32 | np.int64(value < 0) << _SIGN_BITS
    return keys


@kernel
def divide_common_keys(rows: Lines, keys: np.ndarray, counts: np.ndarray, most_rows: int, salt: np.uint64) -> None:
    """Where a column has over `most_rows` rows, add to its key the signs of enough random projections of the row."""
    sums = np.empty(_SIGN_BITS)
    for row in range(len(keys)):
        for place in range(keys.shape[1]):
            key, n_bits = keys[row, place], 0
            while key != NO_KEY and n_bits < _SIGN_BITS and counts[(key >> 32) % len(counts)] >> n_bits > most_rows:
                n_bits += 1
            if n_bits:
                sums[:], own_salt = 0, scramble(np.uint64(key) ^ salt)
                for entry in range(rows.indptr[row], rows.indptr[row + 1]):
                    signs = scramble(np.uint64(rows.indices[entry]) + own_salt)
                    # The key's own column would put all its rows on one side.
                    value = rows.data[entry] * (rows.indices[entry] != key >> 32)
                    for bit in range(n_bits):
                        sums[bit] += value * (2.0 * (signs >> np.uint64(bit) & np.uint64(1)) - 1)
                for bit in range(n_bits):
                    keys[row, place] |= np.int64(sums[bit] > 0) << bit


@kernel
def places_of(keys: np.ndarray, n_places: int, salt: np.uint64) -> np.ndarray:
    """A random one of `n_places` for each key; -1 for NO_KEY."""
    places = np.full(len(keys), -1, np.int64)
    for at in range(len(keys)):
        if keys[at] != NO_KEY:
            places[at] = scramble(np.uint64(keys[at]) + salt) % np.uint64(n_places)
    return places


def padded(rows: Lines, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns and the values in records of `width` entries, and the record at which each row starts."""
    starts = np.append(0, np.cumsum(-(-np.diff(rows.indptr) // width)))
    columns, values = np.full(width * starts[-1], PADDING, np.int32), np.zeros(width * starts[-1], rows.data.dtype)
    _spread_out(rows, Lines(width * starts, columns, values))
    return columns.reshape(-1, width), values.reshape(-1, width), starts


@kernel
def _spread_out(rows: Lines, roomy: Lines) -> None:
    for row in range(len(rows.indptr) - 1):
        shift = roomy.indptr[row] - rows.indptr[row]
        for entry in range(rows.indptr[row], rows.indptr[row + 1]):
            roomy.indices[entry + shift], roomy.data[entry + shift] = rows.indices[entry], rows.data[entry]


@kernel
def squared_lengths(rows: Lines) -> np.ndarray:
    lengths = np.zeros(len(rows.indptr) - 1)
    for row in range(len(lengths)):
        for entry in range(rows.indptr[row], rows.indptr[row + 1]):
            lengths[row] += np.float64(rows.data[entry]) ** 2
    return lengths


def search_groups(
    rows: Lines, keys: np.ndarray, lists: Lists, group_rows: int, group_entries: int, salt: np.uint64
) -> None:
    """Offer to each row's list the rows with the same key, or those of them that halving leaves beside it."""
    order = np.argsort(keys, kind="stable")
    bounds = np.flatnonzero(np.diff(keys[order], prepend=NO_KEY, append=NO_KEY)).tolist()
    groups = [(start, stop) for start, stop in pairwise(bounds) if stop - start > 1]
    lengths, sizes, direction = squared_lengths(rows), np.diff(rows.indptr), np.zeros(_DIRECTION_SLOTS)
    rng = np.random.default_rng(salt)
    while groups:
        start, stop = groups.pop()
        members = order[start:stop]
        if len(members) <= 2 or (len(members) <= group_rows and sizes[members].sum() <= group_entries):
            compare(rows, lengths, members, len(members), lists)
            continue
        sides = np.zeros(len(members))
        sides[rng.choice(len(members), 2, replace=False)] = 1, -1
        # Balanced 2-means from two rows. Those alone would be at right angles to most of the others.
        for _ in range(_HALVING_ROUNDS):
            along = _project(rows, members, sides, direction)
            members[:] = members[np.argsort(along, kind="stable")]
            sides = np.linspace(-1, 1, len(members))
        groups += [(start, (start + stop) // 2), ((start + stop) // 2, stop)]


@kernel
def _project(rows: Lines, members: np.ndarray, weights: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Each member's product with the weighted sum of the other members. `direction` comes, and is left, all zero."""
    along, mask = np.zeros(len(members)), np.uint32(len(direction) - 1)
    for step in range(3):
        for at in range(len(members)):
            total, weight = 0.0, weights[at]
            if weight != 0 or step == 1:
                for entry in range(np.uint64(rows.indptr[members[at]]), np.uint64(rows.indptr[members[at] + 1])):
                    slot, value = _slot(rows.indices[entry], mask), rows.data[entry]
                    if step == 1:
                        total += value * (direction[slot] - weight * value)
                    else:
                        direction[slot] = direction[slot] + weight * value if step == 0 else 0.0
            along[at] += total
    return along


@kernel
def _slot(column: int, mask: np.uint32) -> np.uint32:
    return np.uint32(np.uint64(column) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32) & mask)


@kernel
def _find(columns: np.ndarray, column: int) -> np.uint32:
    """The slot of a hash table that holds the column, or else the free one (-1) where it belongs."""
    mask = np.uint32(len(columns) - 1)
    slot = _slot(column, mask)
    while columns[slot] != column and columns[slot] >= 0:
        slot = np.uint32((slot + 1) & mask)
    return slot


@kernel
def compare(rows: Lines, lengths: np.ndarray, members: np.ndarray, n_indexed: int, lists: Lists) -> None:
    """Measure each member against those before it among the first `n_indexed`, and offer each pair to both lists.

    Products are added in the order of the columns, so a pair gets the same bits in any group and from either end.
    """
    n_entries, n_slots = 0, 2
    for row in members[:n_indexed]:
        n_entries += rows.indptr[row + 1] - rows.indptr[row]
    while 2 * n_slots <= 3 * n_entries:
        n_slots *= 2
    # An inverted index, filled as the members go by. For each slot: its column, and where its rows start and end.
    columns, starts, ends = np.full(n_slots, -1, np.int32), np.empty(n_slots, np.int32), np.zeros(n_slots, np.int32)
    used, n_used = np.empty(n_entries, np.uint32), 0
    for row in members[:n_indexed]:
        for entry in range(rows.indptr[row], rows.indptr[row + 1]):
            if rows.data[entry] != 0:
                slot = _find(columns, rows.indices[entry])
                used[n_used] = slot
                n_used += ends[slot] == 0
                columns[slot], ends[slot] = rows.indices[entry], ends[slot] + 1
    n_dense = n_listed = 0
    for slot in used[:n_used]:
        if ends[slot] > 8 and _DENSE_FROM * ends[slot] > n_indexed:
            n_dense += 1
            starts[slot] = -n_dense
        else:
            starts[slot], n_listed = n_listed, n_listed + ends[slot]
            ends[slot] = starts[slot]
    dense, others, values = np.zeros((n_dense, n_indexed)), np.empty(n_listed, np.uint32), np.empty(n_listed)
    products, own_lengths, bounds = np.empty(n_indexed), np.empty(n_indexed), np.empty(n_indexed)

    for at, row in enumerate(members):
        n_before, length, bound = min(at, n_indexed), lengths[row], lists.squared[row, -1]
        products[:n_before] = 0
        for entry in range(rows.indptr[row], rows.indptr[row + 1]):
            value, slot = np.float64(rows.data[entry]), _find(columns, rows.indices[entry])
            if value == 0 or columns[slot] < 0:
                continue
            if starts[slot] < 0:
                line = -1 - starts[slot]
                for other in range(np.uint64(n_before)):
                    products[other] += value * dense[line, other]
                if at < n_indexed:
                    dense[line, at] = value
            else:
                for place in range(np.uint64(starts[slot]), np.uint64(ends[slot])):
                    products[others[place]] += value * values[place]
                if at < n_indexed:
                    others[ends[slot]], values[ends[slot]] = at, value
                    ends[slot] += 1
        for other in range(np.uint64(n_before)):
            both = length + own_lengths[other]
            squared = both - 2 * products[other]
            if squared < CANCELLED * both:
                squared = gaps(2, rows, row, rows, members[other])
            if squared <= bound:
                offer(lists, row, lists.ids[members[other]], squared)
                bound = lists.squared[row, -1]
            if squared <= bounds[other]:
                offer(lists, members[other], lists.ids[row], squared)
                bounds[other] = lists.squared[members[other], -1]
        if at < n_indexed:
            own_lengths[at], bounds[at] = length, bound
