"""Which format a file is in: by its signature, then by its name."""

import os
import zipfile

from rsdask.errors import InputError
from rsdask.inputs.location import Location, reading_errors
from rsdask.inputs.options import SUFFIXES

_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PAR1\x15": "parquet",
    b"ARROW1\0": "arrow",
    b"\x89HDF\r\n": "hdf5",
    b"\xd0\xcf\x11\xe0": "xlsx",
}
_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
NETWORK_SUFFIXES = (".gml", ".graphml", ".net", ".paj", ".mtx", ".edges", ".edgelist", ".ncol", ".el")
_PICKLE_SUFFIXES = (".pkl", ".pickle", ".joblib", ".pt", ".pth")


def store_format(location: Location) -> str | None:
    """Whether this is a folder that counts as one file: "zarr", "lance" or None."""
    if not location.is_local and (named := SUFFIXES.get(location.suffix)):
        return named if named in ("zarr", "lance") else None
    if any(location.inside(marker).is_file() for marker in _ZARR_MARKERS):
        return "zarr"
    return "lance" if all(location.inside(name).is_folder() for name in ("_versions", "data")) else None


def detect_format(location: Location) -> str:
    """One of `options.FORMATS`. Text of no known kind counts as "csv"."""
    with reading_errors(location.name):
        if store := store_format(location):
            return store
        named = SUFFIXES.get(location.suffix)
        if named in ("fvecs", "bvecs", "fbin", "safetensors"):
            return named
        if location.compression() == "zip" and (zipped := _zipped_format(location)):
            return zipped
        head = location.head(4096)
    if not head:
        raise InputError(f"{location.name} is empty.", kind="no-rows")
    for signature, name in _SIGNATURES.items():
        if head.startswith(signature):
            return name
    if location.suffix == ".mtx" or head[:14].lower() == b"%%matrixmarket":
        return "mtx"
    _refuse_other_kinds(location, head)
    return named or _guess_from_content(head)


def _zipped_format(location: Location) -> str | None:
    with location.open_stored() as file, zipfile.ZipFile(file) as archive:
        members = archive.namelist()
    if "[Content_Types].xml" in members or "content.xml" in members:
        return "xlsx"
    if any(marker in members for marker in _ZARR_MARKERS):
        return "zarr"
    if all(member.endswith(".npy") for member in members):
        return "npz"
    if location.suffix in _PICKLE_SUFFIXES:
        _refuse_other_kinds(location, b"")
    return SUFFIXES.get(os.path.splitext(members[0].lower())[1]) if len(members) == 1 else None


def _refuse_other_kinds(location: Location, head: bytes) -> None:
    if location.suffix in _PICKLE_SUFFIXES or head[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise InputError(
            f"{location.name} is a pickle, which could run code when loaded.", "Save the data as .npy or Parquet."
        )
    if location.suffix in NETWORK_SUFFIXES:
        raise InputError(f"{location.name} is in a format for networks.", "Add --network.")
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{location.name} is a Git LFS pointer, not the data.", "Fetch the file with git lfs pull.")
    if head.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        raise InputError(f"{location.name} is a web page, not data.", "Download the raw file.")


def _guess_from_content(head: bytes) -> str:
    if head.startswith(b"\xff\xff\xff\xff"):
        return "arrow"
    lines = [line.strip().lower() for line in head.removeprefix(b"\xef\xbb\xbf").splitlines() if line.strip()]
    first = next((line for line in lines if not line.startswith(b"%")), b"")
    if first.startswith(b"@relation"):
        return "arff"
    return "jsonl" if first.startswith((b'{"', b"[{", b"[[")) or first == b"{" else "csv"
