"""Writing files as MATLAB does."""

import itertools

import h5py
import numpy as np


def cell(items):
    array = np.empty((1, len(items)), object)
    for k, item in enumerate(items):
        array[0, k] = item
    return array


def save_v73(path, preconditioner):
    """As MATLAB does: HDF5 behind a 512-byte header, with axes reversed."""
    names = itertools.count()

    def put(group, name, value):
        if isinstance(value, dict):
            struct = group.create_group(name)
            for field, inner in value.items():
                put(struct, field, inner)
            return struct
        if value.dtype == object:
            references = [
                put(file.require_group("#refs#"), str(next(names)), item).ref for item in value.flat
            ]
            value, kind = np.array(references, h5py.ref_dtype).reshape(value.shape), b"cell"
        else:
            value, kind = np.atleast_2d(value), b"double"
        node = group.create_dataset(name, data=value.T)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in preconditioner.items():
            put(file, name, value)
    with open(path, "r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
