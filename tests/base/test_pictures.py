import numpy as np
import pytest
from PIL import Image

from aodlab.base.pictures import read_picture


@pytest.mark.parametrize("form", ["L.png", "RGB.bmp", "P.gif", "RGBA.png", "I;16.png", "I;16.tif", "turned.png"])
def test_pictures_read_as_they_look(tmp_path, form):
    grey = np.array([[0, 51, 255], [204, 102, 0]], np.uint8)
    mode, exif = form.split(".")[0], Image.Exif()
    picture = Image.fromarray(grey.astype(np.uint16) * 257) if mode == "I;16" else Image.fromarray(grey)
    if mode == "turned":
        picture, exif[0x0112] = picture.transpose(Image.Transpose.ROTATE_90), 6
    elif mode == "RGBA":
        picture = Image.fromarray(np.dstack([np.full_like(grey, 255)] * 3 + [grey]))
    elif mode != "I;16":
        picture = picture.convert(mode)
    picture.save(tmp_path / form, **({"exif": exif} if mode == "turned" else {}))
    assert read_picture(tmp_path / form, as_viewed=True) == pytest.approx(grey / 255)
