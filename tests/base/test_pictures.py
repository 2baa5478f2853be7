"""Pictures in several formats and colour modes."""

import numpy as np
import pytest
from PIL import ExifTags, Image

from aodlab.base.pictures import read_picture

GREY = np.array([[0, 51, 255], [204, 102, 0]], np.uint8)
ROTATE_CLOCKWISE = 6  # the EXIF orientation that undoes an anticlockwise quarter turn


def save_picture(path):
    """Save a picture that looks like GREY. The file's stem names the Pillow mode, or is "rotated"."""
    options = {}
    if path.stem == "I;16":
        picture = Image.fromarray(GREY.astype(np.uint16) * 257)
    elif path.stem == "RGBA":
        white = np.full_like(GREY, 255)
        picture = Image.fromarray(np.dstack([white, white, white, GREY]))
    elif path.stem == "rotated":
        picture = Image.fromarray(GREY).transpose(Image.Transpose.ROTATE_90)
        options["exif"] = Image.Exif()
        options["exif"][ExifTags.Base.Orientation] = ROTATE_CLOCKWISE
    else:
        picture = Image.fromarray(GREY).convert(path.stem)
    picture.save(path, **options)


@pytest.mark.parametrize("name", ["L.png", "RGB.bmp", "P.gif", "RGBA.png", "I;16.png", "I;16.tif", "rotated.png"])
def test_a_picture_is_read_as_a_viewer_shows_it(tmp_path, name):
    save_picture(tmp_path / name)
    assert read_picture(tmp_path / name, as_viewed=True) == pytest.approx(GREY / 255)
