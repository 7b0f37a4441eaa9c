"""Small copies of the local pictures that a column names."""

import base64
import io
import logging
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from rsdask.errors import import_extra
from rsdask.runtime.budget import available_cores
from rsdask.tree.describing.columns import Column

log = logging.getLogger(__name__)

# Pillow hands some other formats to outside programs.
_FORMATS = ("JPEG", "PNG", "GIF", "WEBP", "BMP", "TIFF")
_LARGE, _SMALL, _BYTES_A_PIXEL = 96, 48, 0.35
_AT_A_TIME = 64


def thumbnails(column: Column, order: list[int], most_bytes: int) -> list[str]:
    """For each row a WebP file in base64, or nothing. They are made in this order until the bytes are used up."""
    import_extra("PIL.Image", "images", f"Showing the pictures of {column.name!r}")
    order = [place for place in order if column.cells[place]]
    side = _LARGE if len(order) * _LARGE**2 * _BYTES_A_PIXEL <= most_bytes else _SMALL
    made, unread = [""] * len(column.cells), []
    with ThreadPoolExecutor(available_cores()) as pool:
        for start in range(0, len(order), _AT_A_TIME):
            places = order[start : start + _AT_A_TIME]
            found = list(pool.map(partial(_thumbnail, column.folders, side), [column.cells[at] for at in places]))
            if (most_bytes := most_bytes - sum(map(len, found))) < 0:
                break
            for place, picture in zip(places, found, strict=True):
                made[place] = picture
                unread += [] if picture else [column.cells[place]]
    if unread:
        log.warning(
            "%s of the pictures, such as %r, could not be read. Paths start at the table's folder or at this one",
            f"{len(unread):,}",
            unread[0],
        )
    return made


def _thumbnail(folders: list[str], side: int, name: str) -> str:
    from PIL import Image, ImageOps

    paths = (os.path.join(folder, os.path.expanduser(name)) for folder in (*folders, ""))
    try:
        with Image.open(next(filter(os.path.isfile, paths)), formats=_FORMATS) as image:
            image.draft("RGB", (side, side))
            picture = ImageOps.exif_transpose(image)
        if picture.mode.startswith(("I", "F")):  # more than eight bits, which `convert` would clip
            picture = picture.convert("F")
            scale = 255 / (picture.getextrema()[1] or 1)  # type: ignore[operator]
            picture = picture.point(lambda value: value * scale)
        picture = picture.convert("RGBA" if picture.has_transparency_data else "RGB")
        picture.thumbnail((side, side))
        picture.info.clear()
        picture.save(content := io.BytesIO(), "WEBP", quality=60, method=2, lossless=max(picture.size) <= 16)
    except (StopIteration, OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        return ""
    return base64.b64encode(content.getvalue()).decode()
