"""Write files the way users' programs do, without the code under test."""

import h5py
import numpy as np
import scipy.io
import scipy.sparse

LIMITS = {
    "power": 1.0,
    "min_sinr": 2.0,
    "max_leakage": 1.0,
    "user_noise": 0.01,
    "target_noise": 0.01,
}


def npz(path, variables):
    with open(path, "wb") as stream:
        np.savez(stream, **variables)
    return path


def v4(path, variables):
    scipy.io.savemat(path, variables, appendmat=False, format="4")
    return path


def v6(path, variables):
    scipy.io.savemat(path, variables, appendmat=False)
    return path


def v7(path, variables):
    scipy.io.savemat(path, variables, appendmat=False, do_compression=True, oned_as="column")
    return path


def v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put(file, name, value)
    with open(path, "rb+") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _put(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, member in value.items():
            _put(node, field, member)
    elif isinstance(value, str) or getattr(value, "dtype", np.dtype(float)).kind == "U":
        codes = np.uint16([[ord(c) for c in row] for row in np.atleast_1d(value)])
        node, kind = group.create_dataset(name, data=codes.T), "char"
    elif scipy.sparse.issparse(value):
        node, kind, value = group.create_group(name), "double", value.tocsc()
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        node["jc"] = np.uint64(value.indptr)
        if value.nnz:
            node["ir"], node["data"] = np.uint64(value.indices), _compound(value.data)
    elif np.asarray(value).dtype == object:
        store = group.file.require_group("#refs#")
        references = [_put(store, str(len(store)), member).ref for member in value.ravel()]
        node, kind = group.create_dataset(name, data=[references], dtype=h5py.ref_dtype), "cell"
    else:
        value = np.atleast_2d(value)
        node = group.create_dataset(name, data=_compound(value.T), compression="gzip")
        kind = "single" if value.real.dtype == np.float32 else "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def _compound(array):
    if not np.iscomplexobj(array):
        return array
    return np.rec.fromarrays([array.real, array.imag], names="real,imag")


MATLAB = [v6, v7, v73]
ALL = [npz, *MATLAB]


def file_for(writer, folder, variables):
    return writer(folder / ("case.npz" if writer is npz else "case.mat"), variables)


def assert_links(problem, links):
    for name, link in links.items():
        np.testing.assert_array_equal(getattr(problem.channels, name), link, err_msg=name)
        assert getattr(problem.channels, name).shape == link.shape
