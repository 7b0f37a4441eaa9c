import os
import tempfile

import pytest

from rsdask.errors import InputError
from rsdask.jobs.jobfile import read_job_file

PATHS = "input: data.csv\noutput: out\n"


def read(tmp_path, text):
    path = tmp_path / "job.yaml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_job_file(str(path))


def test_paths_are_relative_to_the_file_and_flags_are_keys(tmp_path, monkeypatch):
    monkeypatch.chdir("/")
    job = read(
        tmp_path,
        "input: [a/*.csv, 's3://bucket/b.csv']\noutput: ../out\nlog: logs/a.log\n"
        "id-column: name\nexclude: [class, 3]\nheader: no\nmemory: 2GB\nalpha: 2\ndeadline: 1h 30m\n",
    )
    assert job.inputs == (f"{tmp_path}/a/*.csv", "s3://bucket/b.csv")
    assert (job.output.location, job.log.location) == (f"{tmp_path.parent}/out", f"{tmp_path}/logs/a.log")
    assert (job.reading.id_column, job.reading.exclude, job.reading.header) == ("name", ("class", "3"), "no")
    assert (job.resources.memory_bytes, job.options.alpha, job.deadline_seconds) == (2e9, 2.0, 5400)
    assert job.resources.copy_input


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("linkge: ward", "Did you mean 'linkage'"),
        ("linkage: wart", "linkage cannot be 'wart'"),
        ("linkage: [ward]", "linkage takes a single value"),
        ("block_rows: 3", "  block_rows must be a whole number"),
        ("incremental: {max_grwth: 1}", "Did you mean 'max_growth'"),
        ("incremental: {max_drift: 20}", "`incremental.max_drift` must be a share"),
        ("incremental: {max_growth: .nan}", "max_growth` must be a share"),
        ("incremental: true\nnetwork: true", "incremental needs rows"),
        ("exports: [label.csv]", "Did you mean 'labels.csv'"),
        ("exports: [../labels.csv]", "`exports` cannot be '../labels.csv'"),
        ("keep: 0", "`keep` must be a whole number of at least 1"),
        ("level: 1\nclusters: 3", "give only one"),
        ("cluster: 10", "Did you mean 'clusters'"),
        ("cluster: absent.yaml", "absent.yaml"),
        ("deadline: 1:30", "with its unit"),
        ("deadline: 5 months", "with its unit"),
        ("deadline: 400d", "up to 365d"),
        ("describe: [a, true]", "Entry 2 of `describe` must be the name of a column"),
        ("incremental: 5", "must be true, false or the keys"),
        ("home: /", "There is no key `home`"),
        ("memory: lots", "memory cannot be 'lots'"),
        (f"memory: {'9' * 400}GB", "memory cannot be"),
        ("log: s3://bucket/log", "log must be a local file"),
        ("summary: .", "is a folder"),
        ("summary: out/latest", "is kept for results"),
        ("keep: 1\nkeep: 2", "not plain YAML at line 4, column 1: it gives `keep` twice"),
        ("id_column: a\nid-column: b", "`id-column` twice"),
        ("seed: [", "not plain YAML"),
    ],
)
def test_a_fault_is_named(tmp_path, text, message):
    with pytest.raises(InputError) as error:
        read(tmp_path, PATHS + text)
    assert message in str(error.value)


@pytest.mark.parametrize("text", ["", "- a\n- b", "just words", b"\xff\x00\x01", "[" * 5000, "input: '-'\noutput: 3"])
def test_what_is_no_job_is_refused(tmp_path, text):
    with pytest.raises(InputError):
        read(tmp_path, text)


def test_all_faults_are_shown_at_once(tmp_path):
    with pytest.raises(InputError) as error:
        read(tmp_path, "input: a.csv\nouput: out\nalpha: 1\nseed: x\nkeep: -1\nlevel: 1\nclusters: 2\n")
    words = ("`ouput`", "`output` is required", "alpha", "seed", "keep", "give only one")
    assert [word for word in words if word not in str(error.value)] == []


@pytest.mark.skipif(not os.access("/dev/shm", os.W_OK), reason="needs /dev/shm")
def test_a_users_file_under_dev_is_not_taken_for_a_stream(tmp_path):
    with tempfile.NamedTemporaryFile("w", dir="/dev/shm") as file:
        print("my notes", file=file, flush=True)
        with pytest.raises(InputError, match="rsdask did not write"):
            read(tmp_path, f"{PATHS}summary: {file.name}")


def test_a_job_file_runs_no_code(tmp_path):
    with pytest.raises(InputError, match="not plain YAML"):
        read(tmp_path, f"{PATHS}seed: !!python/object/apply:os.mkdir ['{tmp_path}/made']")
    assert not (tmp_path / "made").exists()


def test_nothing_is_written_for_an_invalid_job_or_a_check(home):
    assert home.status("--check") == 0
    home.configure(exports=["nothing"])
    assert (home.status("--check"), home.status()) == (2, 2)
    assert not home.output.exists()
