import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from helpers import assert_near, random_problem, read_rows

import afbm_torch as at

Y, H, BITS = (x.numpy() for x in random_problem(5, 12, 7, noise_var=0.3, dtype=torch.complex128))
NOISE = np.linspace(0.2, 0.4, 5)


def last(array):
    return np.moveaxis(array, 0, -1)


def expected(y, H, noise_var):
    H = np.broadcast_to(H, (len(y), *H.shape[-2:]))
    return at.LMMSE()(torch.tensor(y), torch.tensor(H), torch.tensor(noise_var))


def save_matlab_7_3(path, variables):
    """As MATLAB lays it out: axes reversed, complex numbers as records, sparse ones as groups."""

    def records(values):
        return (
            np.rec.fromarrays([values.real, values.imag], names="real,imag")
            if np.iscomplexobj(values)
            else values
        )

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            if scipy.sparse.issparse(values):
                group = file.create_group(name)
                group.attrs["MATLAB_sparse"] = np.uint64(values.shape[0])
                group.update(
                    data=records(values.data),
                    ir=values.indices.astype("u8"),
                    jc=values.indptr.astype("u8"),
                )
            else:
                file[name] = records(np.atleast_2d(values).T)
            file[name].attrs["MATLAB_class"] = np.bytes_("double")


SAVERS = {
    "a.npz": lambda path, variables: np.savez(path, **variables),
    "b.npz": lambda path, v: np.savez_compressed(
        path, **{k: np.array(x, order="F") for k, x in v.items()}
    ),
    "c.mat": scipy.io.savemat,
    "d.mat": save_matlab_7_3,
}
LAYOUTS = {
    "frames first": ({"y": Y, "H": H, "noise_var": NOISE, "bits": BITS}, (Y, H, NOISE)),
    "frames last": (
        {"y": Y.T, "H": last(H), "noise_var": NOISE[None], "bits": last(BITS) * 1.0},
        (Y, H, NOISE),
    ),
    "columns, last": (
        {"y": Y.T[:, None], "H": last(H), "noise_var": 0.3, "bits": BITS.reshape(5, -1).T},
        (Y, H, 0.3),
    ),
    "one frame": (
        {"Y": Y[0][:, None], "h": H[0], "noise_var": 0.3, "bits": BITS[0].T},
        (Y[:1], H[0], 0.3),
    ),
    "one channel": ({"y": Y.T, "H": H[0], "noise_var": NOISE}, (Y, H[0], NOISE)),
    "tiny values": ({"y": Y * 1e-30, "H": H * 1e-30, "noise_var": NOISE * 1e-60}, (Y, H, NOISE)),
}


@pytest.mark.parametrize("file", SAVERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(afbm, file, layout):
    variables, inputs = LAYOUTS[layout]
    SAVERS[file](file, variables)
    printed = afbm("detect", "lmmse", file, "--out", "out.npz", "--batch-size", 2)
    llr, written = expected(*inputs).numpy(), np.load("out.npz")
    assert_near(written["llr"], llr, 1e-4)
    assert np.array_equal(written["bits"], llr > 0)
    assert (f"BER {np.mean((llr > 0) != BITS[: len(llr)]):.4e}" in printed) == ("bits" in variables)


@pytest.mark.parametrize("file", ["c.mat", "d.mat"])
def test_a_sparse_channel_under_other_names(afbm, file):
    sparse = H[0] * (np.abs(H[0]) > 0.2)
    SAVERS[file](file, {"r": Y, "Heff": scipy.sparse.csc_array(sparse)})
    assert "--y-name" in afbm("detect", "lmmse", file, "--out", "out.mat", fails=True)
    afbm(
        "detect",
        "lmmse",
        file,
        "--out",
        "out.mat",
        "--y-name",
        "r",
        "--h-name",
        "Heff",
        "--noise-var",
        0.3,
    )
    assert_near(scipy.io.loadmat("out.mat")["llr"], expected(Y, sparse, 0.3), 1e-4)


def test_an_ambiguous_layout_names_its_flag(afbm):
    np.savez("in.npz", y=Y[:, :7], H=H[:, :7], noise_var=0.3)
    assert "--frames-axis" in afbm("detect", "lmmse", "in.npz", "--out", "out.npz", fails=True)
    afbm("detect", "lmmse", "in.npz", "--out", "out.npz", "--frames-axis", "first")
    assert_near(np.load("out.npz")["llr"], expected(Y[:, :7], H[:, :7], 0.3), 1e-4)
    assert "--overwrite" in afbm("detect", "lmmse", "in.npz", "--out", "out.npz", fails=True)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"y": Y[:, :5]}, "do not fit"),
        ({"y": Y * np.nan}, "y holds NaN"),
        ({"H": H * np.inf}, "H holds NaN"),
        ({"H": np.array([print], object)}, "no numeric variable 'H'"),
        ({"noise_var": -1}, "noise_var"),
        ({"bits": 2 * BITS - 1}, "only 0 and 1"),
        ({"bits": np.tile(BITS, 2)}, "--modulation"),
        ({"afbm_torch_format": 9}, "Upgrade"),
    ],
)
def test_bad_frames_leave_no_output(afbm, changes, cause):
    np.savez("in.npz", **{"y": Y, "H": H, "noise_var": 0.3} | changes)
    assert cause in afbm("detect", "gabp", "in.npz", "--out", "out.npz", fails=True)
    assert [path.name for path in Path().iterdir()] == ["in.npz"]


@pytest.mark.parametrize("file", SAVERS)
def test_truncated_files(afbm, file):
    SAVERS[file](file, {"noise_var": 0.3, "y": Y, "H": H})
    Path(file).write_bytes(Path(file).read_bytes()[:-700])
    assert "damaged" in afbm("detect", "gabp", file, "--out", "out.npz", fails=True)


def test_memory_is_bounded_by_a_batch(afbm):
    channels = np.ones((400, 128, 64), complex)
    np.savez("in.npz", y=channels[..., 0], H=channels, noise_var=1.0)
    afbm("detect", "lmmse", "in.npz", "--out", "warm.npz")
    tracemalloc.start()
    afbm("detect", "lmmse", "in.npz", "--out", "out.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < channels.nbytes / 5


@pytest.mark.parametrize("file", ["frames.npz", "frames.mat"])
def test_generated_frames_are_those_that_evaluate_uses(afbm, file):
    link = [
        "--waveform",
        "afdm",
        "--link.waveform.size",
        128,
        "--modulation",
        "16qam",
        "--frames",
        6,
        "--snr",
        12,
    ]
    afbm("generate", *link, "--out", file)
    afbm("evaluate", *link, "--baselines", "lmmse", "--out", "sweep")
    ber = float(read_rows("sweep/results.csv")[0]["ber"])
    assert f"BER {ber:.4e}" in afbm("detect", "lmmse", file, "--out", "out.npz")
