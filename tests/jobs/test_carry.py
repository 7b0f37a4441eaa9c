from collections import Counter

import numpy as np
import pytest

from rsdask.jobs.rows import EarlierLabels, Overlap, carry_ids


def carry(old, new, old_ids, next_id, batch=7):
    old, new = np.array(old), np.array(new)
    overlap = Overlap(new.max() + 1)
    for start in range(0, len(new), batch):
        overlap.add(old[start : start + batch], new[start : start + batch])
    return carry_ids(overlap, np.array(old_ids), next_id)


def test_each_kind_of_change():
    # (old id, new cluster, rows); -1 is a row that is new, or dropped.
    rows = [
        (10, 0, 20),
        (10, 3, 1),
        (11, 1, 8),
        (11, 2, 12),
        (12, 3, 30),
        (13, 3, 10),
        (-1, 4, 9),
        (10, 4, 1),
        (14, -1, 3),
    ]
    old, new, counts = zip(*rows, strict=True)
    result = carry(np.repeat(old, counts), np.repeat(new, counts), [10, 11, 12, 13, 14], 20)
    assert result.ids.tolist() == [10, 20, 11, 12, 21]
    assert result.next_id == 22
    assert result.changes == {
        "carried": 3,
        "born": [21],
        "ended": [14],
        "split": [{"from": 11, "into": [11, 20]}],
        "merged": [{"from": [12, 13], "into": 12}],
    }


@pytest.mark.parametrize("seed", range(20))
def test_against_a_plain_count(seed):
    random = np.random.default_rng(seed)
    old = random.integers(-1, 9, 120)
    new = np.unique(np.where(random.random(120) < 0.6, old // 2, random.integers(0, 12, 120)), return_inverse=True)[1]
    pairs = Counter((a, b) for a, b in zip(old.tolist(), new.tolist(), strict=True) if a >= 0)
    expected = {}
    for (a, b), count in sorted(pairs.items(), key=lambda pair: (-pair[1], pair[0])):
        matters = 4 * count >= np.sum(old == a) or 2 * count > np.sum(new == b)
        if matters and b not in expected and a not in expected.values():
            expected[b] = a

    result = carry(old, new, range(9), 9)
    assert {cluster: id for cluster, id in enumerate(result.ids.tolist()) if id < 9} == expected
    assert len(set(result.ids.tolist())) == len(result.ids)
    changes = result.changes
    explained_new = {*changes["born"], *(id for split in changes["split"] for id in split["into"])}
    explained_old = {*changes["ended"], *(id for merge in changes["merged"] for id in merge["from"])}
    assert set(range(9, result.next_id)) <= explained_new
    assert set(range(9)) - set(expected.values()) <= explained_old


def test_lookup_by_key():
    earlier = EarlierLabels(np.array([9, 2**63 + 1, 4, 9], np.uint64), np.array([1, 2, 3, 4]))
    assert earlier.of(np.array([2**64 - 1, 9, 2**63 + 1, 2**63, 4, 0], np.uint64)).tolist() == [-1, 1, 2, -1, 3, -1]
