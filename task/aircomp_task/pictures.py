"""Converts PIL images of any mode to arrays in which a pixel value means the same in every image."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .errors import UnusableDatasetError

if TYPE_CHECKING:
    from PIL.Image import Image

_PALETTES = {"P", "PA"}
_GREYS = {"1", "L", "LA", "La"}
_DEEP_INTEGERS = {"I", "I;16", "I;16B", "I;16L", "I;16N"}
_DEEP = {"F", *_DEEP_INTEGERS}


def is_picture(value: object) -> bool:
    """Whether ``value`` is a PIL image. This test does not import PIL."""
    return hasattr(type(value), "getbands")


def as_arrays(*collections: Any) -> list[Any]:
    """Return ``collections``, with each PIL image in a list or a tuple converted to a channels-last array."""
    listed = [each for each in collections if isinstance(each, list | tuple)]
    pictures = [image for images in listed for image in images if is_picture(image)]
    if not pictures:
        return list(collections)
    mode = _common_mode(pictures)
    return [
        [_as_array(image, mode) if is_picture(image) else image for image in images]
        if isinstance(images, list | tuple)
        else images
        for images in collections
    ]


def _common_mode(pictures: Sequence["Image"]) -> str | None:
    """Return the mode to convert all images to, or None if their values can be kept. Palette indices never can."""
    modes = {picture.mode for picture in pictures}
    if (len(modes) == 1 and not modes & _PALETTES) or modes <= _DEEP_INTEGERS:
        return None
    if modes & _DEEP:
        raise UnusableDatasetError(
            f"mixes images of the modes {', '.join(sorted(modes))}, whose scales differ; convert them to one mode"
        )
    colours = "L" if modes <= _GREYS else "RGB"
    return colours + "A" * all(picture.has_transparency_data for picture in pictures)


def _as_array(picture: "Image", mode: str | None) -> np.ndarray:
    if mode is None:  # in LAB's own buffer, the signed colours wrap around at grey
        return (
            np.dstack([np.asarray(band) for band in picture.split()]) if picture.mode == "LAB" else np.asarray(picture)
        )
    if picture.mode == "La":  # PIL can convert La only to LA
        picture = picture.convert("LA")
    if picture.mode == "P" and picture.has_transparency_data:  # a direct conversion would make PIL warn
        picture = picture.convert("RGBA")
    return np.asarray(picture.convert(mode))
