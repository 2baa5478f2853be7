"""A stack of frames reads the same from every format, within the limits on size and memory."""

import sys
import tracemalloc

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from helpers import CASES
from PIL import Image
from scipy.io import savemat

from aodlab import AodlabError, AodlabWarning
from aodlab.hardware import SavedImages, read_frames

STACK = np.random.default_rng(0).integers(0, 60_000, (12, 9, 14)).astype("u2")


def write_npy(path, stack):
    with path.open("wb") as file:
        np.save(file, stack.astype(">u2"))


def write_npz(path, stack):
    with path.open("wb") as file:
        np.savez_compressed(file, frames=stack, truth=stack[:, :4, :4] > 9, sites=np.ones((16, 2)), exposure=0.1)


def write_tiff_pages(path, stack):
    with tifffile.TiffWriter(path, bigtiff=True, byteorder=">") as file:
        for frame in stack:
            file.write(frame)
        file.write(stack[0, ::2, ::2], subfiletype=tifffile.FILETYPE.REDUCEDIMAGE)


def write_matlab_hdf5(path, stack):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["run/frames"] = stack.swapaxes(1, 2)
        file["run/frames"].attrs["MATLAB_class"] = np.bytes_("uint16")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_hdf5(path, stack):
    with h5py.File(path, "w") as file:
        file.create_dataset("camera/frames", data=stack.reshape(2, -1, *stack.shape[1:]), compression="gzip")
        file["notes"] = "loaded at random"
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/frames")


def write_sif(path, stack):
    """Write the fields of a SIF file of version 65559 that a reader needs, with zeros for the camera's settings."""
    count, rows, columns = stack.shape
    header = (
        f"Andor Technology Multi-Channel File\n65538 1\n65559 0 0 1 0 -70 {'0 ' * 5}0 1 1 1 1 \0 {'0 ' * 26}0\n"
        f"Camera \n {columns} {rows} 5\na.sif \n65538 1\n-\n65538 0 0 0 0 0 0\n"
        + "0 0\n" * 9
        + "65539 0\n"
        + "0 1 0 0\n" * 3
        + "0\n16\n16\n1\nx1\ny1\nz"
        + f"65538 1 {rows} {columns} 1 {count} 1 {stack.size} {rows * columns}\n65538 1 {rows} {columns} 1 1 1 0\n"
        + "         0\n" * count
        + "0\n"
    )
    path.write_bytes(header.encode() + stack.astype("<f4").tobytes())


def write_folder(path, stack):
    path.mkdir()
    for number, frame in enumerate(stack):
        Image.fromarray(frame).save(path / f"Shot {number}.PNG", compress_level=0)
    (path / "notes.txt").write_text("loaded at random")
    (path / "._Shot 1.PNG").write_bytes(b"left by macOS")


def write_text(path, stack):
    numbers = np.tile(np.arange(1, stack.shape[1] + 1), len(stack))
    np.savetxt(path, np.c_[numbers, stack.reshape(len(numbers), -1)], "%d", ",")


WRITERS = {
    "npy": write_npy,
    "npz": write_npz,
    "TIFF": tifffile.imwrite,
    "TIFF, compressed": lambda path, stack: tifffile.imwrite(path, stack, compression="lzw"),
    "TIFF, page by page": write_tiff_pages,
    "TIFF, from ImageJ": lambda path, stack: tifffile.imwrite(path, stack, imagej=True, truncate=True),
    "MATLAB": lambda path, stack: savemat(path, {"frames": np.moveaxis(stack, 0, -1)}, appendmat=False),
    "MATLAB, a struct": lambda path, stack: savemat(
        path, {"run": {"frames": np.moveaxis(stack, 0, -1)[:, :, None], "gain": 3}}, False, do_compression=True
    ),
    "MATLAB 7.3": write_matlab_hdf5,
    "HDF5": write_hdf5,
    "FITS": lambda path, stack: fits.writeto(path, stack),
    "FITS, compressed": lambda path, stack: fits.CompImageHDU(stack).writeto(path),
    "SIF": write_sif,
    "folder": write_folder,
    "text": write_text,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_stack_reads_the_same_from_every_format(tmp_path, kind):
    WRITERS[kind](tmp_path / "stack", STACK)
    frames = read_frames(tmp_path / "stack")
    assert np.array_equal(frames, STACK)
    assert frames.dtype == {"SIF": "f4", "text": "f8"}.get(kind, "u2")


@pytest.mark.parametrize("kind", sorted(set(WRITERS) - {"folder", "text"}))
@pytest.mark.parametrize("fraction", [0.02, 0.6])
def test_a_file_that_is_cut_short_is_refused(tmp_path, kind, fraction):
    path = tmp_path / "stack"
    WRITERS[kind](path, np.tile(STACK, (1, 2, 2)))
    path.write_bytes(path.read_bytes()[: int(fraction * path.stat().st_size)])
    with pytest.raises(AodlabError, match="cut short"):
        read_frames(path)


@pytest.mark.parametrize("kind", sorted(set(WRITERS) - {"text", "FITS, compressed"}))
def test_memory_does_not_grow_beyond_the_result(tmp_path, kind):
    WRITERS[kind](tmp_path / "small", STACK)
    read_frames(tmp_path / "small")  # This imports the libraries.
    WRITERS[kind](tmp_path / "large", np.random.default_rng(0).integers(0, 4096, (40, 256, 300), "u2"))
    tracemalloc.start()
    try:
        frames = read_frames(tmp_path / "large")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 1.3 * frames.nbytes


@pytest.mark.parametrize(("shape", "limit"), [((1, 7000, 7000), "40,000,000"), ((2000, 512, 512), "500,000,000")])
def test_a_stack_that_is_too_large_is_refused_before_it_is_read(tmp_path, shape, limit):
    with h5py.File(tmp_path / "stack.h5", "w") as file:
        file.create_dataset("frames", shape, "f8", chunks=True)
    with pytest.raises(AodlabError, match=f"limit is {limit}"):
        read_frames(tmp_path / "stack.h5")


def test_the_images_of_labscript_shots_are_chosen_by_name(tmp_path):
    for number, (before, after) in enumerate(STACK.reshape(6, 2, 9, 14)):
        with h5py.File(tmp_path / f"run_{5 * number}.h5", "w") as shot:
            shot["images/top/before/atoms"] = before
            shot["images/top/after/atoms"] = after
            shot["devices/card/table"] = np.ones((50, 8))
    with pytest.raises(AodlabError, match="arrays images/top/after/atoms, images/top/before/atoms. Choose one"):
        read_frames(tmp_path)
    with pytest.raises(AodlabError, match="no array called 'dark'"):
        read_frames(tmp_path, "dark")
    assert np.array_equal(read_frames(tmp_path, "before/atoms"), STACK[::2])
    assert np.array_equal(read_frames(tmp_path / "run_1*.h5", "after/atoms"), STACK[[5, 7]])


def test_a_name_with_a_star_joins_arrays_in_their_natural_order(tmp_path):
    np.savez(tmp_path / "run.npz", *STACK, dark=STACK[0])
    assert np.array_equal(read_frames(tmp_path / "run.npz", "arr_*"), STACK)


def test_a_folder_of_unlike_files_is_refused(tmp_path):
    np.save(tmp_path / "1.npy", STACK[0])
    np.save(tmp_path / "2.npy", STACK[1] + 0.5)
    assert np.array_equal(read_frames(tmp_path), [STACK[0], STACK[1] + 0.5])
    np.save(tmp_path / "3.npy", STACK[0].T)
    with pytest.raises(AodlabError, match=r"3.npy: .*\(14, 9\), but those of 1.npy have \(9, 14\)"):
        read_frames(tmp_path)
    Image.fromarray(STACK[0]).save(tmp_path / "preview.png")
    with pytest.raises(AodlabError, match="end in .npy and .png"):
        read_frames(tmp_path)


def test_three_frames_are_not_taken_for_colours(tmp_path):
    assert read_frames(CASES / "three-frames.mat").shape == (3, 80, 100)
    with pytest.raises(AodlabError, match="holds 3 frames"):
        SavedImages(CASES / "three-frames.mat").snap()

    tifffile.imwrite(tmp_path / "planes.tif", STACK[:3], photometric="rgb", planarconfig="separate")
    with pytest.raises(AodlabError, match="colours or frames"):
        read_frames(tmp_path / "planes.tif")
    assert np.array_equal(read_frames(tmp_path / "planes.tif", frame_axis=0), STACK[:3])


def test_a_matlab_stack_in_pythons_order_needs_its_axis(tmp_path):
    savemat(tmp_path / "stack.mat", {"frames": STACK[:, :, :9]})
    with pytest.raises(AodlabError, match="may be 12 frames or 9 frames"):
        read_frames(tmp_path / "stack.mat")
    assert np.array_equal(read_frames(tmp_path / "stack.mat", frame_axis=0), STACK[:, :, :9])


COLOUR = np.ascontiguousarray(np.moveaxis(STACK[:3], 0, -1) // 64)
DEEP_PICTURES = {
    "PNG": imagecodecs.png_encode(COLOUR),
    "PPM": b"P6\n# a comment\n14 9\n1023\n" + COLOUR.astype(">u2").tobytes(),
    "TIFF": imagecodecs.tiff_encode(COLOUR, compression="lzw", photometric="rgb"),
}


@pytest.mark.parametrize("kind", DEEP_PICTURES)
def test_deep_colour_keeps_all_its_bits(tmp_path, kind):
    (tmp_path / "picture").write_bytes(DEEP_PICTURES[kind])
    assert read_frames(tmp_path / "picture")[0] == pytest.approx(COLOUR.mean(axis=2))


def test_undefined_fits_pixels_are_filled_in_from_their_neighbours(tmp_path):
    slope = np.add.outer(np.arange(20.0), 2 * np.arange(20.0))
    holed = slope.copy()
    holed[5, 7] = np.nan
    fits.writeto(tmp_path / "one.fits", holed)
    assert read_frames(tmp_path / "one.fits")[0] == pytest.approx(slope)
    holed[10:] = np.nan
    fits.writeto(tmp_path / "half.fits", holed)
    with pytest.warns(AodlabWarning, match="50% of a FITS frame's pixels are undefined"):
        assert np.isfinite(read_frames(tmp_path / "half.fits")).all()


def test_a_missing_package_is_named(tmp_path, monkeypatch):
    write_sif(tmp_path / "stack.sif", STACK)
    (tmp_path / "deep.png").write_bytes(DEEP_PICTURES["PNG"])
    for package, name in (("sif_parser", "stack.sif"), ("imagecodecs", "deep.png")):
        monkeypatch.setitem(sys.modules, package, None)
        with pytest.raises(AodlabError, match=f"pip install .*{package}"):
            read_frames(tmp_path / name)


def test_pages_that_are_encoded_differently_keep_their_order(tmp_path):
    stack = np.arange(6 * 8 * 10, dtype=np.uint16).reshape(6, 8, 10)
    with tifffile.TiffWriter(tmp_path / "mixed.tif") as writer:
        for index, frame in enumerate(stack):
            writer.write(frame, metadata=None, compression="zlib" if index % 2 else None)
    assert np.array_equal(read_frames(tmp_path / "mixed.tif"), stack)


def test_the_false_colours_of_imagej_do_not_change_the_counts(tmp_path):
    stack = np.arange(2 * 8 * 10, dtype=np.uint8).reshape(2, 8, 10)
    colours = np.random.default_rng(0).integers(0, 2**16, (3, 256), np.uint16)
    tifffile.imwrite(tmp_path / "fire.tif", stack, imagej=True, colormap=colours)
    assert np.array_equal(read_frames(tmp_path / "fire.tif"), stack)


def test_square_frames_that_are_stacked_on_the_last_axis_are_not_taken_for_strips(tmp_path):
    stack = np.arange(20 * 8 * 8).reshape(20, 8, 8)
    np.save(tmp_path / "last.npy", np.dstack(stack))
    with pytest.raises(AodlabError, match="8 frames or 20 frames"):
        read_frames(tmp_path / "last.npy")
    assert np.array_equal(read_frames(tmp_path / "last.npy", frame_axis=-1), stack)


def test_an_image_of_a_labscript_shot_is_found_by_its_group_and_a_folder_of_shots_is_a_camera(tmp_path):
    with h5py.File(tmp_path / "shot.h5", "w") as shot:
        shot["images/andor/atoms/frame"] = np.full((8, 10), 7)
    assert SavedImages(tmp_path).snap().mean() == 7
    with h5py.File(tmp_path / "shot.h5", "a") as shot:
        shot["images/andor/dark/frame"] = np.full((8, 10), 2)
    assert read_frames(tmp_path, "atoms").mean() == 7 and read_frames(tmp_path, "andor/dark").mean() == 2
