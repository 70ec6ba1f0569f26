"""`afbm detect` on data in other programs' conventions, and on data that fit no model."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import reference
import scipy.io

from afbm_torch.cli import main
from afbm_torch.io.arrays import open_arrays

PERFECT = "BER 0.0000e+00"


def qammod(bits):
    """MATLAB's Gray mapping: the first half of the bits picks the column, the rest the row."""
    half = bits.shape[-1] // 2
    column, row = (
        np.bitwise_xor.accumulate(part, -1) @ 2 ** np.arange(half)[::-1]
        for part in (bits[..., :half], bits[..., half:])
    )
    return 2 * column - (2**half - 1) + 1j * (2**half - 1 - 2 * row)


def frames(modulation="qpsk", matlab=False, noise_var=1e-3, rows=12):
    rng, (labels, points) = np.random.default_rng(0), reference.qam(modulation)
    chosen = rng.integers(len(points), size=(30, 6))
    x = qammod(labels[chosen]) if matlab else points[chosen]
    H, noise = (rng.standard_normal((30, rows, m, 2)) @ [1, 1j] / 2**0.5 for m in (6, 1))
    y = (H @ x[..., None] + noise_var**0.5 * noise)[..., 0]
    return {"y": y, "H": H, "noise_var": noise_var, "bits": labels[chosen], "x": x}


@pytest.fixture
def detect(capsys, tmp_path, monkeypatch):
    """What LMMSE on a file prints, with its warnings or its error."""
    monkeypatch.chdir(tmp_path)

    def run(file, *flags):
        if isinstance(file, dict):
            np.savez("in.npz", **file)
        name = "in.npz" if isinstance(file, dict) else file
        main(["detect", "lmmse", name, "--out", "out.mat", "--overwrite", *map(str, flags)])
        return "".join(capsys.readouterr())

    return run


def test_qammod_matches_matlabs_documented_points():
    labels = reference.qam("16qam")[0]
    assert qammod(labels[[0, 1, 2, 3, 4, 8, 15]]).tolist() == [
        *(-3 + 3j, -3 + 1j, -3 - 3j, -3 - 1j),
        *(-1 + 3j, 3 + 3j, 1 - 1j),
    ]


@pytest.mark.parametrize(("modulation", "energy"), [("qpsk", 2), ("16qam", 10), ("64qam", 42)])
def test_matlabs_labels_and_energies(detect, modulation, energy):
    data, kind = frames(modulation, matlab=True), ["--modulation", modulation]
    assert "do not fit the model" in detect(data, *kind, "--labels", "matlab")
    assert "With --labels matlab" in detect(data, *kind, "--symbol-energy", energy)
    right = [*kind, "--symbol-energy", energy, "--labels", "matlab"]
    for flags, replaced in (
        ([], None),
        (["--symbols-name", "x"], "bits"),
        (["--snr-db", 10 * np.log10(energy / 1e-3)], "noise_var"),
    ):
        given = {name: values for name, values in data.items() if name != replaced}
        printed, written = detect(given, *right, *flags), scipy.io.loadmat("out.mat")
        assert PERFECT in printed and "warning" not in printed
        assert np.array_equal(written["bits"], data["bits"]) and written["bits"].dtype == float
        assert np.array_equal(written["llr"] > 0, data["bits"])


def test_an_snr_in_place_of_a_variance(detect):
    data = frames() | {"snr": 30}
    assert "--snr-name" in detect(data, "--noise-var-name", "snr")
    detect(data)
    expected = scipy.io.loadmat("out.mat")["llr"]
    del data["noise_var"]
    printed = detect(data, "--snr-name", "snr")
    assert PERFECT in printed and "warning" not in printed
    assert scipy.io.loadmat("out.mat")["llr"] == pytest.approx(expected)


def test_data_that_do_not_fit_are_named(detect):
    data = frames()
    assert "do not fit the model" in detect(
        {k: v for k, v in frames("16qam").items() if k != "bits"}
    )
    assert "In 12 of 30" in detect(data | {"y": np.vstack([data["y"][11::-1], data["y"][12:]])})
    assert "guessing" in detect(data | {"bits": data["bits"][::-1]})
    assert "no qpsk symbols" in detect(data | {"x": 2 * data["x"]}, "--symbols-name", "x")
    y, H = data["y"], data["H"]
    real = {"y": np.hstack([y.real, y.imag]), "H": np.block([[H.real, -H.imag], [H.imag, H.real]])}
    assert "real form" in detect(real | {"noise_var": 1e-3})


@pytest.mark.parametrize("snr_db", [-3, 8, 30])
@pytest.mark.parametrize("waveform", ["afbm", "otfs"])
def test_our_own_frames_give_no_warning(detect, snr_db, waveform):
    flags = ["--waveform", waveform, "--frames", "3", "--snr", str(snr_db), "--out", "in.npz"]
    assert main(["generate", *flags]) == 0
    printed = detect("in.npz")
    assert "for 3 frames" in printed and "warning" not in printed


@pytest.mark.parametrize(("rows", "reverse"), [(6, False), (12, False), (12, True)])
def test_plain_hdf5_keeps_its_axes_unless_only_the_reverse_fits(detect, rows, reverse):
    data = frames(noise_var=1e-6, rows=rows)
    with h5py.File("in.h5", "w") as file:
        file.update({name: np.transpose(x) if reverse else x for name, x in data.items()})
    assert PERFECT in detect("in.h5")


def test_structs_cells_and_objects(detect):
    data = frames()
    scipy.io.savemat("struct.mat", {"run": {"data": data, "note": "text"}})
    assert PERFECT in detect("struct.mat")
    scipy.io.savemat("two.mat", {"a": data, "b": data})
    assert "a.y or b.y" in detect("two.mat")
    cells = np.empty(30, object)
    cells[:] = list(data["H"])
    scipy.io.savemat("cells.mat", data | {"H": cells})
    assert PERFECT in detect("cells.mat")
    last = {name: np.moveaxis(data[name], 0, -1) for name in ("y", "bits")}
    scipy.io.savemat("cells.mat", data | last | {"H": cells})
    assert PERFECT in detect("cells.mat")
    structs = np.array(
        list(zip(data["y"], data["H"], data["bits"], strict=True)),
        [(name, object) for name in ("y", "H", "bits")],
    )
    scipy.io.savemat("structs.mat", {"s": structs, "noise_var": data["noise_var"]})
    assert PERFECT in detect("structs.mat")
    with h5py.File("cells-7.3.mat", "w") as file:
        file.update({name: data[name] for name in ("y", "bits", "noise_var")})
        parts = [file.create_dataset(f"#refs#/{i}", data=H.T) for i, H in enumerate(data["H"])]
        for part in parts:
            part.attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("H", data=[[part.ref] for part in parts], dtype=h5py.ref_dtype)
    assert PERFECT in detect("cells-7.3.mat")
    cells[3] = cells[3][1:]
    scipy.io.savemat("cells.mat", data | {"H": cells})
    assert "H in cells.mat has cells that are not" in detect("cells.mat")
    # A MATLAB string: an opaque array, which has flags and names but no dimensions.
    word = np.uint32([1, 4]).tobytes()
    body = np.uint32([6, 8, 17, 0]).tobytes()
    body += b"".join(word + name.ljust(8, b"\0") for name in (b"note", b"MCOS", b"text"))
    body += np.uint32([14, 0]).tobytes()
    scipy.io.savemat("string.mat", data)
    with Path("string.mat").open("ab") as file:
        file.write(np.uint32([14, len(body)]).tobytes() + body)
    assert PERFECT in detect("string.mat")


def test_chunks_that_span_the_frames_are_read_once(tmp_path, monkeypatch):
    values, reads = np.arange(40.0 * 6).reshape(40, 6), []
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("H", data=values, chunks=(40, 1), compression="gzip")
    read = h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *a: reads.append(a) or read(*a))
    with open_arrays(tmp_path / "in.h5") as arrays:
        batches = [arrays["H"].read((0, start, start + 8)) for start in range(0, 40, 8)]
    assert np.array_equal(np.concatenate(batches), values) and len(reads) == 1
