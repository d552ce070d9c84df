import io
import pickle
import struct
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import isacjax as ij
from isacjax.io.formats.detection import open_variables
from isacjax.io.formats.npz import read_npz, write_npz
from tests import oracle
from tests.io import writers

CASE = oracle.random_links() | writers.LIMITS
SCIPY_DATA = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
needs_scipy_data = pytest.mark.skipif(not SCIPY_DATA.is_dir(), reason="SciPy has no test files")


@needs_scipy_data
@pytest.mark.parametrize(
    "kind", ["3dmatrix", "complex", "matrix", "minus", "sparse", "sparsecomplex"]
)
@pytest.mark.parametrize("release", ["4.2c_SOL2", "6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"])
def test_files_that_matlab_wrote_read_as_in_scipy(kind, release):
    # Level 4 has no third axis.
    kind = "double" if (kind, release) == ("3dmatrix", "4.2c_SOL2") else kind
    path = SCIPY_DATA / f"test{kind}_{release}.mat"
    expected = scipy.io.loadmat(path)[f"test{kind}"]
    found = open_variables(path)[f"test{kind}"].read()
    np.testing.assert_array_equal(found, expected.toarray() if "sparse" in kind else expected)


@needs_scipy_data
def test_structs_and_hdf5_that_matlab_wrote():
    row = open_variables(SCIPY_DATA / "testhdf5_7.4_GLNX86.mat")["testdouble"].read()
    np.testing.assert_allclose(row, [np.pi / 4 * np.arange(9)])
    members = open_variables(SCIPY_DATA / "teststructarr_7.4_GLNX86.mat")
    assert members["teststructarr.0.two"].read() == 2
    assert members["teststructarr.1.one"].read() == "number 1"


@pytest.mark.parametrize("writer", writers.MATLAB)
def test_structs_and_cells_open_by_dots(tmp_path, writer):
    cell = np.array([np.ones((2, 2)), np.array([[1j, 2, 3]]), "text"], object)
    path = writer(tmp_path / "a.mat", {"s": {"inner": {"H": CASE["bs_irs"]}, "c": cell}, "z": 4.0})
    found = {name: variable.read() for name, variable in open_variables(path).items()}
    assert found.keys() == {"s.inner.H", "s.c.0", "s.c.1", "s.c.2", "z"}
    np.testing.assert_array_equal(found["s.inner.H"], CASE["bs_irs"])
    np.testing.assert_array_equal(found["s.c.1"], [[1j, 2, 3]])
    assert (found["s.c.2"], found["z"]) == ("text", 4)


@needs_scipy_data
@pytest.mark.parametrize("release", ["4.2c_SOL2", "6.1_SOL2", "7.4_GLNX86"])
def test_character_matrices_that_matlab_wrote(release):
    rows = open_variables(SCIPY_DATA / f"teststringarray_{release}.mat")["teststringarray"].read()
    assert rows.tolist() == ["one  ", "two  ", "three"]


@pytest.mark.parametrize("writer", [writers.v4, *writers.MATLAB])
def test_character_matrices_keep_their_rows(tmp_path, writer):
    texts = {"rows": np.array(["aéc", "def"]), "tall": np.array(["ab", "cd", "ef"]), "one": "é b"}
    found = open_variables(writer(tmp_path / "a.mat", texts))
    np.testing.assert_equal({name: variable.read() for name, variable in found.items()}, texts)


def test_level_4_gives_a_problem(tmp_path):
    path = writers.v4(tmp_path / "a.mat", CASE | {"max_leakage": np.inf, "n": np.int16([[1, -2]])})
    writers.assert_links(problem := ij.load_problem(path), oracle.random_links())
    assert problem.max_leakage.tolist() == [np.inf] * 2
    assert open_variables(path)["n"].read().tolist() == [[1, -2]]


def test_pytorch_files_are_named_as_such(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "H.pt", "w") as archive:
        archive.writestr("H/data.pkl", pickle.dumps({}))
        archive.writestr("H/data/0", bytes(16))
    with pytest.raises(ValueError, match=r"H\.pt is a PyTorch file.*np\.savez"):
        ij.load_problem(path)


@pytest.mark.parametrize("suffix", [".npz", ".npy", ".mat"])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n", "Git LFS pointer"),
        (b"1,2,3\n4,5,6\n" * 50, "is not a .npz"),
        (b"\n\n<!DOCTYPE html>", "web page"),
        (b"Octave-1-L\0\1", "save -v7"),
        (pickle.dumps(0x1950A86A20F9469CFC6C, protocol=2), "PyTorch file.*np.savez"),
        (bytes(64), "is not a .npz"),
        (pickle.dumps(np.ones(2)), "pickle"),
    ],
)
def test_foreign_files(tmp_path, suffix, content, cause):
    path = tmp_path / f"case{suffix}"
    path.write_bytes(content)
    with pytest.raises(ValueError, match=f"case{suffix}.*{cause}"):
        ij.load_problem(path)


@pytest.mark.parametrize("writer", [*writers.ALL, writers.v4])
@pytest.mark.parametrize("kept", [0.025, 0.3, 0.995])
def test_truncated_files(tmp_path, writer, kept):
    path = writers.file_for(writer, tmp_path, CASE)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"case\.... is truncated or damaged"):
        ij.load_problem(path)


def test_truncated_npy(tmp_path):
    np.save(path := tmp_path / "G.npy", CASE["bs_irs"])
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(ValueError, match=r"G\.npy is truncated"):
        ij.load_problem(path)


@pytest.mark.filterwarnings("ignore:there is no")
@pytest.mark.parametrize(
    ("writer", "checksummed"), [(writers.npz, 1), (writers.v7, 1), (writers.v6, 0)]
)
def test_a_damaged_byte_gives_a_clear_error_and_no_wrong_value(tmp_path, writer, checksummed):
    sparse = {} if writer is writers.npz else {"bs_users": scipy.sparse.csc_array(CASE["bs_users"])}
    path = writers.file_for(writer, tmp_path, CASE | sparse)
    intact, refused = path.read_bytes(), 0
    for at in range(128, len(intact), 7):
        path.write_bytes(intact[:at] + bytes([intact[at] ^ 0x44]) + intact[at + 1 :])
        try:
            with np.errstate(all="ignore"):
                problem = ij.load_problem(path)
        except ValueError:
            refused += 1
        else:
            if checksummed:
                writers.assert_links(problem, oracle.random_links())
    assert refused > 50


def test_pickled_arrays_are_refused_if_needed_and_ignored_if_not(tmp_path):
    pickled = np.array([{"a": 1}], object)
    np.save(tmp_path / "a.npy", pickled)
    needed = writers.npz(tmp_path / "a.npz", CASE | {"bs_irs": pickled})
    for path in (tmp_path / "a.npy", needed):
        with pytest.raises(ValueError, match=r"a\.np.*pickled"):
            ij.load_problem(path)
    with pytest.raises(ValueError, match="pickled"):
        read_npz(needed)
    problem = ij.load_problem(writers.npz(tmp_path / "b.npz", CASE | {"notes": pickled}))
    writers.assert_links(problem, oracle.random_links())


def npy_header(shape):
    stream = io.BytesIO()
    header = {"descr": "<c16", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue()


def declare_npy(path, shape):
    path.write_bytes(npy_header(shape))


def declare_npz(path, shape):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("bs_irs.npy", npy_header(shape))


def declare_v6(path, shape):
    small = writers.v6(path, {"bs_irs": np.ones((7, 3))}).read_bytes()
    path.write_bytes(small.replace(struct.pack("<ii", 7, 3), struct.pack("<ii", *shape)))


def declare_v73(path, shape):
    with h5py.File(writers.v73(path, {}), "r+") as file:
        file.create_dataset("bs_irs", shape[::-1], float, chunks=(4, 4))


def declare_sparse(path, shape):
    writers.v7(path, {"bs_irs": scipy.sparse.csc_array(shape)})


@pytest.mark.parametrize(
    "declare", [declare_npy, declare_npz, declare_v6, declare_v73, declare_sparse]
)
def test_a_huge_header_is_refused_before_any_allocation(tmp_path, declare):
    declare(path := tmp_path / "huge", (10**9, 1000))
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"huge.*past the size limit"):
        ij.load_problem(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


def test_the_models_size_limits_apply_before_reading(tmp_path):
    shapes = {"bs_irs": (2**21, 2), "bs_users": (1, 2), "irs_users": (1, 2**21)}
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        for name, shape in (shapes | {"irs_targets": (2**21,)}).items():
            archive.writestr(f"{name}.npy", npy_header(shape))
    with pytest.raises(ValueError, match=r"a\.npz.*elements.*past the size limit"):
        ij.load_problem(tmp_path / "a.npz")


def test_hdf5_links_to_other_files_are_not_followed(tmp_path):
    writers.v73(tmp_path / "other.mat", {"x": 1.0})
    with h5py.File(writers.v73(tmp_path / "a.mat", {"y": 2.0}), "r+") as file:
        file["x"] = h5py.ExternalLink(tmp_path / "other.mat", "x")
    assert list(open_variables(tmp_path / "a.mat")) == ["y"]


def test_npz_round_trip_under_any_name(tmp_path):
    arrays = {"weights": np.arange(6, dtype=">f4").reshape(2, 3).T, "kind": "network", "n": 3}
    write_npz(tmp_path / "model.bin", arrays)
    found = read_npz(tmp_path / "model.bin")
    np.testing.assert_equal(found, arrays)
    assert found["weights"].dtype.isnative
