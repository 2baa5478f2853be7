"""The reading of arrays from NumPy, MATLAB and HDF5 files. Sizes are checked first, and nothing is unpickled."""

import io
import math
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.base.errors import AodlabError

Arrays = dict[str, NDArray[Any]]

HEAD_BYTES = 4096  # So much of a file is enough to recognise its format.
_NPY_SIGNATURE = b"\x93NUMPY"
_ZIP_SIGNATURE = b"PK\x03\x04"
_MATLAB_SIGNATURE = re.compile(rb"MATLAB \d\.\d MAT-file")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048)  # An HDF5 file may begin with a header of another program's.

# Where a zip archive stores the name of its first member.
_ZIP_NAME_LENGTH = slice(26, 28)
_ZIP_NAME_START = 30

_MATLAB_HEADER_BYTES = 128
_MATLAB_4_HEADER_BYTES = 20
_MATLAB_4_TYPE = re.compile(r"[01]0[0-5][0-2]")  # The digits give the byte order, 0, the precision and the class.
_MATLAB_4_NAME = re.compile(rb"[A-Za-z_][ -~]*\0+")
_MATLAB_COMPRESSED = 15  # the type code of an element that is compressed with zlib
_MATLAB_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical")
_REAL_KINDS = "fiub"  # NumPy's codes for floats, signed and unsigned integers, and booleans

_MAX_BYTES_PER_VALUE = 16
_MAX_ARRAYS = 10_000
_MAX_STRUCT_DEPTH = 4
_MAX_GROUP_DEPTH = 16
_CHUNK_BYTES = 1 << 18


class StoredArray(NamedTuple):
    """An array of real numbers in an open file. Its values are read only when `read` is called."""

    name: str
    shape: tuple[int, ...]
    read: Callable[[], NDArray[Any]]
    is_boolean: bool = False


def holds_arrays(head: bytes) -> bool:
    """Return whether a file that begins with these bytes is an npy, npz, MATLAB or HDF5 file."""
    if not head.startswith(_ZIP_SIGNATURE):
        return head.startswith(_NPY_SIGNATURE) or is_matlab(head) or _is_hdf5(head)
    name_length = int.from_bytes(head[_ZIP_NAME_LENGTH], "little")
    first_member = head[_ZIP_NAME_START : _ZIP_NAME_START + name_length]
    return first_member.endswith(b".npy")


def is_matlab(head: bytes) -> bool:
    """Return whether a file that begins with these bytes is a MATLAB file of any version."""
    return _MATLAB_SIGNATURE.match(head) is not None or _is_matlab_4(head)


def _is_hdf5(head: bytes) -> bool:
    return any(head.startswith(_HDF5_SIGNATURE, offset) for offset in _HDF5_OFFSETS)


def _is_matlab_4(head: bytes) -> bool:
    """Recognise version 4, which has no signature, by the header of its first variable."""
    if len(head) <= _MATLAB_4_HEADER_BYTES:
        return False
    for byte_order in "<>":
        type_code, _, _, is_complex, name_length = struct.unpack_from(f"{byte_order}5I", head)
        name = head[_MATLAB_4_HEADER_BYTES : _MATLAB_4_HEADER_BYTES + min(name_length, HEAD_BYTES)]
        if _MATLAB_4_TYPE.fullmatch(f"{type_code:04}") and is_complex <= 1 and _MATLAB_4_NAME.fullmatch(name):
            return True
    return False


def read_arrays(content: bytes, max_values: int) -> Arrays:
    """Return all the arrays of `list_arrays` by name. A file with more than `max_values` values is refused."""
    try:
        with ExitStack() as resources:
            stored = list_arrays(io.BytesIO(content), max_values, resources)
            _check_value_count(sum(math.prod(array.shape) for array in stored), max_values)
            return {array.name: array.read() for array in stored}
    except AodlabError:
        raise
    except Exception as error:  # Each decoder raises its own kinds of exception.
        raise AodlabError(f"It is a NumPy, MATLAB or HDF5 file that is damaged or cut short: {error}") from None


def list_arrays(file: IO[bytes], max_values: int, resources: ExitStack) -> list[StoredArray]:
    """List the arrays of real numbers in an npy, npz, MATLAB or HDF5 file. They can be read until `resources` closes.

    The one array of an npy file has the name "". Each field of a struct or a record array is an array of its own, and
    text is left out. `max_values` limits what has to be unpacked to make the list.
    """
    file.seek(0)
    head = file.read(HEAD_BYTES)
    if head.startswith(_NPY_SIGNATURE):
        found = _list_npy("", lambda: nullcontext(file), max_values)
    elif head.startswith(_ZIP_SIGNATURE):
        found = _list_npz(resources.enter_context(zipfile.ZipFile(file)), max_values)
    elif _is_hdf5(head):
        import h5py

        found = _list_hdf5("", resources.enter_context(h5py.File(file, "r")), is_matlab(head), _MAX_GROUP_DEPTH)
    else:
        if not _is_matlab_4(head):
            _check_decompressed_size(file, head, max_values * _MAX_BYTES_PER_VALUE)
        found = _list_matlab(file, max_values)
    arrays = []
    for count, array in enumerate(found, 1):
        if count > _MAX_ARRAYS:
            raise AodlabError(f"It holds more than {_MAX_ARRAYS:,} arrays, which is the limit.")
        if math.prod(array.shape):
            arrays.append(array)
    if not arrays:
        advice = " Cell arrays are not read; join their cells with cat(3, cells{:})." if is_matlab(head) else ""
        raise AodlabError(f"It holds no array of real numbers.{advice}")
    return arrays


def _check_value_count(count: int, max_values: int) -> None:
    if count > max_values:
        raise AodlabError(f"It holds {count:,} values or more; the limit is {max_values:,}.")


def _nothing(name: str) -> StoredArray:
    """Return an empty array, which stands for an entry that is left out, so that it counts towards the limit."""
    return StoredArray(name, (0,), partial(np.empty, 0))


def _joined_name(outer: str, inner: str, separator: str = ".") -> str:
    return f"{outer}{separator}{inner}" if outer else inner


def _list_npy(
    name: str, open_file: Callable[[], AbstractContextManager[IO[bytes]]], max_values: int
) -> Iterator[StoredArray]:
    """Yield a plain array, or each field of a record array."""
    npy = np.lib.format
    with open_file() as file:
        file.seek(0)
        major_version, _ = npy.read_magic(file)
        read_header = npy.read_array_header_1_0 if major_version == 1 else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise AodlabError(
            "It holds pickled Python objects, which aodlab never loads. Save arrays of numbers, with np.savez."
        )

    def read() -> NDArray[Any]:
        with open_file() as file:
            file.seek(0)
            return np.asarray(npy.read_array(file, allow_pickle=False))

    if dtype.names is None:
        yield StoredArray(name, shape, read, dtype.kind == "b") if dtype.kind in _REAL_KINDS else _nothing(name)
        return
    # A record counts as several values.
    values_per_record = max(len(dtype.names), math.ceil(dtype.itemsize / _MAX_BYTES_PER_VALUE))
    _check_value_count(math.prod(shape) * values_per_record, max_values)
    records = read()
    for field in dtype.names:
        yield _loaded(_joined_name(name, field), records[field])


def _loaded(name: str, array: NDArray[Any]) -> StoredArray:
    if array.dtype.kind not in _REAL_KINDS:
        return _nothing(name)
    return StoredArray(name, array.shape, lambda: array, array.dtype.kind == "b")


def _list_npz(archive: zipfile.ZipFile, max_values: int) -> Iterator[StoredArray]:
    _check_value_count(sum(member.file_size for member in archive.infolist()) // _MAX_BYTES_PER_VALUE, max_values)
    for member in archive.namelist():
        yield from _list_npy(member.removesuffix(".npy"), partial(archive.open, member), max_values)


def _list_matlab(file: IO[bytes], max_values: int) -> Iterator[StoredArray]:
    """Yield the numeric variables of a MATLAB file that is not in HDF5."""
    from scipy.io import loadmat, whosmat

    def load(name: str) -> NDArray[Any]:
        file.seek(0)
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # SciPy only warns about a variable that it cannot read.
            return np.asarray(loadmat(file, variable_names=[name])[name])

    file.seek(0)
    for name, shape, matlab_class in whosmat(file):
        if matlab_class.startswith(_MATLAB_NUMERIC_CLASSES):
            yield StoredArray(name, shape, partial(load, name), matlab_class == "logical")
        elif matlab_class == "struct":
            # The file does not list a struct's fields, so it has to be loaded.
            _check_value_count(math.prod(shape), max_values)
            yield from _flatten_struct(name, load(name), _MAX_STRUCT_DEPTH)


def _flatten_struct(name: str, value: Any, depth_left: int) -> Iterator[StoredArray]:
    """Yield a MATLAB array, or the arrays inside a struct. Arrays of structs are skipped."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names is None:
        yield _loaded(name, value)
    elif value.size == 1 and depth_left:
        for field in value.dtype.names:
            yield from _flatten_struct(_joined_name(name, field), value[field].item(), depth_left - 1)


def _check_decompressed_size(file: IO[bytes], head: bytes, max_bytes: int) -> None:
    """Refuse a MATLAB file that decompresses to more than `max_bytes`. Only a chunk of it is in memory at a time."""
    is_little_endian = head[_MATLAB_HEADER_BYTES - 2 : _MATLAB_HEADER_BYTES] == b"IM"
    tag = struct.Struct("<II" if is_little_endian else ">II")
    file_size = file.seek(0, io.SEEK_END)
    offset = _MATLAB_HEADER_BYTES
    total = 0
    while offset < file_size:
        file.seek(offset)
        element_type, size = tag.unpack(file.read(tag.size))
        offset += tag.size + size
        if offset > file_size:
            raise ValueError("its last variable is not whole")
        if element_type != _MATLAB_COMPRESSED:
            continue
        decompressor = zlib.decompressobj()
        while not decompressor.eof:
            compressed = decompressor.unconsumed_tail or file.read(min(_CHUNK_BYTES, offset - file.tell()))
            if not compressed:
                break
            total += len(decompressor.decompress(compressed, _CHUNK_BYTES))
            if total > max_bytes:
                raise AodlabError(f"It unpacks to more than {max_bytes // 1_000_000:,} MB, which is the limit.")


def _list_hdf5(name: str, group: Any, from_matlab: bool, depth_left: int) -> Iterator[StoredArray]:
    """Yield the numeric datasets in a group and its subgroups. MATLAB's names are joined by dots, and others by "/"."""
    import h5py

    for key in group:
        # Names with "#" are MATLAB's own bookkeeping. Anything but a hard link could lead to another file.
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        item = group[key]
        item_name = _joined_name(name, key, "." if from_matlab else "/")
        if isinstance(item, h5py.Dataset):
            yield _describe_dataset(item_name, item, from_matlab)
        elif isinstance(item, h5py.Group) and depth_left:
            yield _nothing(item_name)
            yield from _list_hdf5(item_name, item, from_matlab, depth_left - 1)


def _describe_dataset(name: str, dataset: Any, from_matlab: bool) -> StoredArray:
    matlab_class = dataset.attrs.get("MATLAB_class", b"double")
    if isinstance(matlab_class, bytes):
        matlab_class = matlab_class.decode()
    is_numeric = matlab_class.startswith(_MATLAB_NUMERIC_CLASSES) and dataset.dtype.kind in _REAL_KINDS
    is_empty = dataset.shape is None or "MATLAB_empty" in dataset.attrs
    if not is_numeric or is_empty or dataset.external or dataset.is_virtual:
        return _nothing(name)
    is_boolean = matlab_class == "logical" or dataset.dtype.kind == "b"
    if from_matlab:
        # MATLAB stores arrays column by column.
        return StoredArray(name, dataset.shape[::-1], lambda: np.asarray(dataset[()]).T, is_boolean)
    return StoredArray(name, dataset.shape, lambda: np.asarray(dataset[()]), is_boolean)
