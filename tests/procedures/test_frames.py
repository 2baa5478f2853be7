"""Frames are read from the file formats that cameras' programs write."""

import io

import numpy as np
import pytest
from scipy.io import savemat

from aodlab import AodlabError
from aodlab.hardware import SavedImages

FRAME = np.random.default_rng(0).integers(0, 60_000, (12, 9))


def make_fits_header(**cards):
    text = "".join(f"{key:<8}= {value:>20} / a comment".ljust(80) for key, value in cards.items())
    return (text + "END").ljust(2880).encode()


def make_fits(values, in_extension=False, **extra_cards):
    bits = 8 * values.itemsize
    cards = {"BITPIX": -bits if values.dtype.kind == "f" else bits, "NAXIS": values.ndim}
    cards |= {f"NAXIS{number}": size for number, size in enumerate(reversed(values.shape), 1)}
    if in_extension:
        empty_primary = make_fits_header(SIMPLE="T", BITPIX=8, NAXIS=0)
        headers = empty_primary + make_fits_header(XTENSION="'IMAGE   '", **cards, **extra_cards)
    else:
        headers = make_fits_header(SIMPLE="T", **cards, **extra_cards)
    return headers + values.tobytes()


def make_text(delimiter, numbered=True, frames=1):
    """Return the frame as Andor's software writes it: each row starts with its number and ends with a delimiter."""
    rows = [[number, *row] if numbered else row for number, row in enumerate(FRAME, 1)]
    lines = [delimiter.join(map(str, row)) + delimiter for row in rows]
    return "\r\n".join(lines * frames)


def make_matlab(**arrays):
    content = io.BytesIO()
    savemat(content, arrays, do_compression=True)
    return content.getvalue()


def read_frame(folder, content):
    (folder / "frame").write_bytes(content if isinstance(content, bytes) else content.encode())
    return SavedImages(folder / "frame").snap()


SETTINGS_BELOW = "\n\n\nDate and Time:  Mon Mar 12 2018\nExposure Time (secs): 0.1\n"
FRAME_FILES = {
    "Andor, with commas": make_text(","),
    "Andor, with its settings below": make_text("\t") + SETTINGS_BELOW,
    "Andor, with its settings above": "Model: DU897\n12.03.2018\n\n" + make_text(";").replace(";", ",0;"),
    "numbered columns": "row,1,2,3,4,5,6,7,8,9\n" + make_text(","),
    "plain text": make_text(" ", numbered=False).encode("utf-16"),
    "MATLAB": make_matlab(frame=FRAME.astype("u2"), exposure=0.1, roi=[1, 2, 3, 4], camera="iXon"),
    "unsigned FITS": make_fits((FRAME - 32768).astype(">i2")[None], BZERO=32768),
    "FITS in an extension": make_fits((FRAME / 2).astype(">f4"), in_extension=True, BSCALE="2.0D0"),
}


@pytest.mark.parametrize("file_format", FRAME_FILES)
def test_a_frame_reads_the_same_in_every_format(tmp_path, file_format):
    assert np.array_equal(read_frame(tmp_path, FRAME_FILES[file_format]), FRAME)


OVERSIZED_FITS = make_fits(np.zeros((1, 1), "u1")).replace(b"1".rjust(20), b"10000".rjust(20))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        pytest.param(make_text(",", frames=3), "3 frames", id="text stack"),
        pytest.param(make_text(",")[:-20], "cut short", id="truncated text"),
        pytest.param(make_text(",").replace(str(FRAME[0, 3]), "NaN"), "holds 'NaN'", id="damaged first row"),
        pytest.param(make_text(",").replace(str(FRAME[-1, 3]), "#N/A"), "holds '#N/A'", id="damaged last row"),
        pytest.param("500\t510\t1,250\t490\n" * 6, "thousands separators", id="thousands"),
        pytest.param(make_fits(np.zeros((5, 8, 8), "u1")), "5 frames", id="FITS stack"),
        pytest.param(make_fits(FRAME.astype(">i4"))[:-1], "cut short", id="truncated FITS"),
        pytest.param(OVERSIZED_FITS, "limit is 40,000,000", id="oversized FITS"),
        pytest.param(make_matlab(a=FRAME, b=FRAME), "holds the arrays a, b", id="two MATLAB arrays"),
        pytest.param(b"Andor Technology Multi-Channel File\n65538 1\n", "an Andor SIF file", id="SIF"),
    ],
)
def test_a_file_that_is_not_one_frame_is_refused_with_the_reason(tmp_path, content, message):
    with pytest.raises(AodlabError, match=message):
        read_frame(tmp_path, content)
