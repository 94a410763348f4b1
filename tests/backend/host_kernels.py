"""The CUDA source built for the host, and launched one thread after another."""

import ctypes
import functools
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

from ttgpu._backend.gpu import cuda_kernels

# Threads run in sequence, which is faithful without barriers, or with one thread in a block.
PRELUDE = """
#define __device__
#define __global__
#define __shared__
#define __syncthreads()
static struct { unsigned x; } gridDim, blockDim, blockIdx, threadIdx;
extern "C" void set_thread(unsigned blocks, unsigned threads, unsigned block, unsigned thread) {
    gridDim.x = blocks; blockDim.x = threads; blockIdx.x = block; threadIdx.x = thread;
}
"""
_DTYPES = {
    "float": "float32",
    "double": "float64",
    "Complex<float>": "complex64",
    "Complex<double>": "complex128",
    "Index": "int64",
}


def compiler():
    if shutil.which("g++") is None:
        (pytest.fail if os.environ.get("TTGPU_TEST_ALL") else pytest.skip)("g++ is not installed")
    return "g++"


@functools.cache
def build(source):
    """The library, and each kernel's parameters as (dtype, is a pointer), read from the source."""
    command, text = [compiler(), "-std=c++17", "-x", "c++", "-"], PRELUDE + source
    expanded = subprocess.run(
        [*command, "-E"], input=text, text=True, capture_output=True, check=True
    ).stdout
    signatures = {
        name: [
            (_DTYPES[p.replace("const", "").replace("*", "").split()[0]], "*" in p)
            for p in parameters.split(",")
        ]
        for name, parameters in re.findall(
            r'extern "C"\s+void (\w+_\w+\d+)\((.*?)\)', expanded, re.DOTALL
        )
    }
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "kernels.so")
        flags = ["-O1", "-Wall", "-Werror", "-shared", "-fPIC", "-o", library]
        subprocess.run([*command, *flags], input=text, text=True, check=True)
        return ctypes.CDLL(str(library)), signatures


def launch(name, blocks, threads, arguments, source=None):
    """Checks what a raw launch does not: the count, type and layout of the arguments, and that
    nothing is written outside the output. NaN around each input exposes reads outside it."""
    library, signatures = build(source or cuda_kernels.source())
    fenced, packed = [], []
    for (dtype, is_pointer), argument in zip(signatures[name], arguments, strict=True):
        assert argument.dtype == dtype
        assert isinstance(argument, np.ndarray) == is_pointer
        if is_pointer:
            assert argument.flags.c_contiguous
            fenced.append(
                np.pad(argument.ravel(), 64, constant_values=0 if dtype == "int64" else np.nan)
            )
        packed.append(
            ctypes.c_void_p(fenced[-1][64:].ctypes.data)
            if is_pointer
            else ctypes.c_longlong(argument)
        )
    for block in range(blocks):
        for thread in range(threads):
            library.set_thread(blocks, threads, block, thread)
            library[name](*packed)
    assert np.isnan(fenced[0][:64]).all()
    assert np.isnan(fenced[0][-64:]).all()
    arguments[0].flat[:] = fenced[0][64:-64]
