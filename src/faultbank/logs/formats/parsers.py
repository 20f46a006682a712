"""From a binary file's bytes to plain values. These run apart, and import only their library."""

import io
from typing import Any, NamedTuple


class Opaque(NamedTuple):
    """An object, such as a datetime or a table, which only MATLAB can read."""

    kind: str


def sheets(content: bytes, wanted: str | None) -> dict[str, list[list[Any]]]:
    """The rows of each sheet; none for one that is not wanted."""
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    return {
        name: book.get_sheet_by_name(name).to_python(False) if wanted in (None, name) else []
        for name in book.sheet_names
    }


def parquet_table(content: bytes) -> Any:
    import pyarrow.parquet

    return pyarrow.parquet.ParquetFile(io.BytesIO(content)).read(use_threads=False)


def matlab_variables(content: bytes) -> dict[str, Any]:
    """Numbers as arrays, text as str, a structure as a dict, and any other array as a list."""
    if content.startswith(b"MATLAB 7.3"):
        import h5py

        with h5py.File(io.BytesIO(content)) as file:
            return dict(_from_hdf5(file))
    import scipy.io

    # Some versions of SciPy call every object "None", so each variable is read by itself.
    file, found = io.BytesIO(content), {}
    parts = scipy.io.matlab.varmats_from_mat(file) if content[:6] == b"MATLAB" else [("", file)]
    for _, part in parts:
        for name, value in scipy.io.loadmat(part, simplify_cells=True).items():
            if name == "None" and _is_object(value):
                found[_text(value.ravel()[0][0])] = _plain(value)
            elif not name.startswith("__"):
                found[name] = _plain(value)
    return found


def _is_object(value: Any) -> bool:
    return type(value).__name__ == "MatlabOpaque"


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _plain(value: Any) -> Any:
    """None for what is none of those, such as a sparse matrix."""
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items()}
    if _is_object(value):
        return Opaque(_text(value.ravel()[0].item()[-2]))
    is_array = type(value).__name__ == "ndarray"
    if is_array and value.dtype.kind in "fiub":
        return value
    if isinstance(value, list) or (is_array and value.ndim and value.dtype.kind in "OU"):
        return [*map(_plain, value)]
    return str(value) if isinstance(value, str) else value if type(value) in (int, float) else None


def _from_hdf5(node: Any) -> Any:
    """HDF5 can point into other files of this machine, and no such pointer is followed."""
    import h5py

    if isinstance(node, h5py.Group):
        names = [n for n in node if isinstance(node.get(n, getlink=True), h5py.HardLink)]
        fields = {name: _from_hdf5(node[name]) for name in names if not name.startswith("#")}
        # An array of structures keeps a list of references for each field, without a class.
        if fields and all("MATLAB_class" not in node[name].attrs for name in fields):
            rows = zip(*fields.values(), strict=True)
            return [dict(zip(fields, row, strict=True)) for row in rows]
        return fields
    if "MATLAB_object_decode" in node.attrs:
        return Opaque(_text(node.attrs.get("MATLAB_class", "object")))
    if node.external or node.is_virtual or "MATLAB_empty" in node.attrs:
        return None
    values = node[()].T
    if h5py.check_ref_dtype(node.dtype):
        return [_from_hdf5(node.file[reference]) for reference in values.ravel()]
    if node.attrs.get("MATLAB_class") == b"char":
        lines = values.reshape(1, -1) if 1 in values.shape else values
        texts = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in lines]
        return texts[0] if len(texts) == 1 else texts
    return _plain(values.squeeze())
