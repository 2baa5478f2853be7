"""Frames as cameras really give them."""

import io

import numpy as np
import pytest
from helpers import CASES
from scipy.io import savemat

from aodlab import AodlabError, Engine, MHz, Pattern, Tones, procedures
from aodlab.hardware import SavedImages

FRAME = np.random.default_rng(0).integers(0, 60_000, (12, 9))


@pytest.mark.parametrize("name", ["stray-spot.png", "haze.npy", "frame.asc"])
def test_the_cases_give_each_spots_light(name):
    pattern = Pattern.grid(5, 4, spacing=MHz, center=1e8, efficiency=0.2)
    power = procedures.find_spots(SavedImages(CASES / name).snap(), pattern).power.values
    assert power / power[0, 0] == pytest.approx(np.outer(1 - 0.05 * np.arange(4), 1 + 0.04 * np.arange(5)), rel=0.01)


@pytest.mark.parametrize("seed", range(30))
def test_the_grid_is_found_beside_the_zeroth_order_a_ghost_array_dust_and_haze(seed):
    random = np.random.default_rng(seed)
    nx, ny = [(3, 2), (8, 1), (1, 6), (9, 7), (12, 3), (4, 4)][seed % 6]
    gaps = [random.uniform(1, 1.7, n) if seed % 5 == 0 else np.ones(n) for n in (nx, ny)]
    x, y = (np.cumsum(gap) - np.cumsum(gap).mean() for gap in gaps)
    angle, shear = random.uniform(-0.45, 0.45), random.uniform(-0.02, 0.02)
    turn = np.array([[np.cos(angle), -np.sin(angle + shear)], [np.sin(angle), np.cos(angle + shear)]])
    places = np.stack(np.meshgrid(x, y), -1) @ (turn * random.permutation([20, random.uniform(20, 40)])).T + 350
    rows, columns = np.mgrid[:700, :700]
    image = random.normal(500, 2, rows.shape)

    def draw(place, height, width=2.2):
        near = tuple(slice(max(0, int(at - 6 * width)), int(at + 6 * width)) for at in place[::-1])
        image[near] += height * np.exp(
            -((columns[near] - place[0]) ** 2 + (rows[near] - place[1]) ** 2) / (2 * width**2)
        )

    def somewhere_else(distance):
        while np.hypot(*(places - (place := random.uniform(20, 680, 2))).T).min() < distance:
            pass
        return place

    heights = random.uniform(2500, 4000, (ny, nx))
    ghost = turn @ [np.ptp(places[..., 0]) + 57, 33]
    for place, height in zip(places.reshape(-1, 2), heights.ravel(), strict=True):
        draw(place, height)
        draw(np.abs(place + ghost), 0.2 * height)
    draw(somewhere_else(50), 3e6, 4)
    for _ in range(4):
        draw(somewhere_else(20), random.uniform(500, 6000), 1)
    draw(random.uniform(250, 450, 2), 160, 90)
    pattern = Pattern(Tones(1e8 + x * MHz, 0.01), Tones(1e8 + y * MHz, 0.1))
    spots = procedures.find_spots(np.minimum(image, 65_535), pattern)
    assert spots.power.values == pytest.approx(2 * np.pi * 2.2**2 * heights, rel=0.01)


def test_a_part_of_a_larger_grid_is_not_taken_for_the_pattern():
    with pytest.raises(AodlabError, match="more columns of spots than the pattern's 4"):
        procedures.find_spots(np.load(CASES / "haze.npy"), Pattern.grid(4, 4, spacing=MHz, center=1e8, efficiency=0.2))


def test_haze_and_the_zeroth_order_do_not_lead_equalising_astray():
    pattern = Pattern.grid(10, 10, spacing=1.5 * MHz, center=101 * MHz, efficiency=0.3)
    spreads = []
    for haze in (0, 0.05):
        with Engine() as engine:
            clean = engine.bench.camera
            engine.show(pattern).wait()
            first = clean.snap()
            rows, columns = np.indices(first.shape) / len(first)
            stray = haze * np.exp(-((rows - 0.42) ** 2 + (columns - 0.6) ** 2) / (2 * 0.12**2))
            stray += 400 * haze * np.exp(-((rows - 0.1) ** 2 + (columns - 0.1) ** 2) / (2 * 0.004**2))
            stray *= first.max()
            engine.bench.camera = lambda camera=clean, stray=stray: camera.snap() + stray
            trimmed, data = procedures.equalise(engine, pattern, 2)
            engine.show(trimmed).wait()
            power = procedures.find_spots(clean.snap(), trimmed).power
            spreads += [float(power.std() / power.mean()), float(data.spread)]
    assert np.ptp(spreads) < 0.003


def fits(values, extension=False, **keys):
    def header(**cards):
        text = "".join(f"{key:<8}= {value:>20} / a comment".ljust(80) for key, value in cards.items())
        return (text + "END").ljust(2880).encode()

    shape = {"NAXIS": values.ndim} | {f"NAXIS{k + 1}": size for k, size in enumerate(values.shape[::-1])}
    bits = 8 * values.itemsize * (-1 if values.dtype.kind == "f" else 1)
    first = {"XTENSION": "'IMAGE   '"} if extension else {"SIMPLE": "T"}
    return (
        header(SIMPLE="T", BITPIX=8, NAXIS=0) * extension
        + header(**first, BITPIX=bits, **shape, **keys)
        + values.tobytes()
    )


def text(between, numbered=True, frames=1):
    lines = [between.join(map(str, [k + 1] * numbered + list(row))) + between for k, row in enumerate(FRAME)]
    return "\r\n".join(lines * frames)


def matlab(**arrays):
    content = io.BytesIO()
    savemat(content, arrays, do_compression=True)
    return content.getvalue()


def snap(folder, content):
    (folder / "frame").write_bytes(content if isinstance(content, bytes) else content.encode())
    return SavedImages(folder / "frame").snap()


SAME = {
    "Andor, with commas": text(","),
    "Andor, with its settings below": text("\t") + "\n\n\nDate and Time:  Mon Mar 12 2018\nExposure Time (secs): 0.1\n",
    "Andor, with its settings above": "Model: DU897\n12.03.2018\n\n" + text(";").replace(";", ",0;"),
    "plain text": text(" ", numbered=False).encode("utf-16"),
    "MATLAB": matlab(frame=FRAME.astype("u2"), exposure=0.1, roi=[1, 2, 3, 4], camera="iXon"),
    "unsigned FITS": fits((FRAME - 32768).astype(">i2")[None], BZERO=32768),
    "FITS in an extension": fits((FRAME / 2).astype(">f4"), True, BSCALE="2.0D0"),
}


@pytest.mark.parametrize("form", SAME)
def test_frames_read_the_same_in_every_format(tmp_path, form):
    assert np.array_equal(snap(tmp_path, SAME[form]), FRAME)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (text(",", frames=3), "3 frames"),
        (text(",")[:-20], "cut short"),
        (fits(np.zeros((5, 8, 8), "u1")), "5 frames"),
        (fits(FRAME.astype(">i4"))[:-1], "cut short"),
        (fits(np.zeros((1, 1), "u1")).replace(b"                   1", b"               10000"), "limit is 40,000,000"),
        (matlab(a=FRAME, b=FRAME), "holds the arrays a, b"),
        (b"Andor Technology Multi-Channel File\n65538 1\n", "an Andor SIF file"),
    ],
    ids=range(7),
)
def test_what_is_not_one_frame_is_named(tmp_path, content, words):
    with pytest.raises(AodlabError, match=words):
        snap(tmp_path, content)
