import json

import numpy as np
import pytest
import sigmf

import afbm_torch as at
from afbm_torch.io.recordings import open_recording

PARTS = np.random.default_rng(0).integers(-128, 128, (50, 2, 2))
SAMPLES = (PARTS @ [1, 1j]).T / 128


def centred(values):
    return values - values.mean(1, keepdims=True)


def write_sigmf(folder, datatype, values, encoding="utf-8"):
    general = {"core:datatype": datatype, "core:num_channels": 2, "core:version": "1.2.0"}
    metadata = {"global": general, "captures": [{"core:sample_start": 0}], "annotations": []}
    (folder / "x.sigmf-meta").write_text(json.dumps(metadata), encoding)
    values.tofile(folder / "x.sigmf-data")
    return folder / "x.sigmf-meta"


@pytest.mark.parametrize(
    ("datatype", "values"),
    [
        ("cf32_le", (PARTS / 128).astype("<f4")),
        ("cf64_be", (PARTS / 128).astype(">f8")),
        ("ci32_le", (PARTS << 24).astype("<i4")),
        ("ci16_be", (PARTS << 8).astype(">i2")),
        ("ci8", PARTS.astype("i1")),
        ("cu8", (PARTS + 128).astype("u1")),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_every_complex_type_of_sigmf(tmp_path, datatype, values):
    recording = open_recording(write_sigmf(tmp_path, datatype, values))
    assert (recording.length, recording.antennas) == (50, 2)
    np.testing.assert_allclose(recording.read(7, 20), centred(SAMPLES[:, 7:20]), atol=1e-6)


def test_its_data_file_its_archive_and_metadata_from_an_editor(tmp_path):
    meta = write_sigmf(tmp_path, "ci8", PARTS.astype("i1"))
    sigmf.fromfile(meta).archive(tmp_path / "packed.sigmf")
    write_sigmf(tmp_path, "ci8", PARTS.astype("i1"), "utf-8-sig")
    for name in ("x.sigmf-meta", "x.sigmf-data", "packed.sigmf"):
        np.testing.assert_allclose(open_recording(tmp_path / name).read(0, 50), centred(SAMPLES))


@pytest.mark.parametrize(
    ("suffix", "kind", "scale"), [("cf32", "<f4", 1 / 128), ("ci16", "<i2", 256), ("CS8", "i1", 1)]
)
def test_a_raw_file_whose_recorder_was_killed_within_a_sample(tmp_path, suffix, kind, scale):
    path = tmp_path / f"x.{suffix}"
    path.write_bytes((PARTS[:, 0] * scale).astype(kind).tobytes() + b"\1")
    expected = np.pad(centred(SAMPLES[:1]), ((0, 0), (3, 4)))
    np.testing.assert_allclose(open_recording(path).read(-3, 54), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda meta: meta.with_suffix(".sigmf-data").unlink(), "Put x.sigmf-data beside it"),
        (lambda meta: meta.write_text("{"), "no valid SigMF"),
        (lambda meta: meta.write_text(meta.read_text().replace("ci8", "ri8")), "real samples"),
        (lambda meta: meta.write_text(meta.read_text().replace("datatype", "x")), "no valid SigMF"),
    ],
)
def test_a_damaged_one_is_refused(tmp_path, damage, message):
    damage(meta := write_sigmf(tmp_path, "ci8", PARTS.astype("i1")))
    with pytest.raises(at.InputError, match=message):
        open_recording(meta)
