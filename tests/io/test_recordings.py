import hashlib
import json
import shutil
import wave
from pathlib import Path

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import wavfile

import afbm_torch as at
from afbm_torch.io.recording_files import open_recording

PARTS = np.random.default_rng(0).integers(-128, 128, (50, 2, 2))
SAMPLES = (PARTS @ [1, 1j]).T / 128


def centred(values):
    return values - values.mean(1, keepdims=True)


def whole(path, **options):
    with open_recording(Path(path), **options) as recording:
        return recording.fetch(0, recording.length)


def write_sigmf(folder, datatype, values, encoding="utf-8", name="x", captures=None, **more):
    general = {"datatype": datatype, "num_channels": 2, "version": "1.2.0"} | more
    metadata = {
        "global": {f"core:{key}": value for key, value in general.items()},
        "captures": captures or [{"core:sample_start": 0}],
        "annotations": [],
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.sigmf-meta").write_text(json.dumps(metadata), encoding)
    (folder / more.get("dataset", f"{name}.sigmf-data")).write_bytes(bytes(values))
    return folder / f"{name}.sigmf-meta"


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
    with open_recording(write_sigmf(tmp_path, datatype, values)) as recording:
        assert (recording.length, recording.antennas) == (50, 2)
        np.testing.assert_allclose(recording.read(7, 20), centred(SAMPLES[:, 7:20]), atol=1e-6)


def test_its_data_file_its_archives_and_metadata_from_an_editor(tmp_path):
    meta = write_sigmf(tmp_path, "ci8", PARTS.astype("i1"))
    archives = [f"packed.sigmf{suffix}" for suffix in ("", ".gz", ".xz", ".zip")]
    for name in archives:
        sigmf.fromfile(meta).archive(tmp_path / name)
    write_sigmf(tmp_path, "ci8", PARTS.astype("i1"), "utf-8-sig", num_channels="2.0")
    for name in ("x.sigmf-meta", "x.sigmf-data", *archives):
        np.testing.assert_array_equal(whole(tmp_path / name), SAMPLES)


@given(
    st.dictionaries(st.integers(0, 49), st.integers(0, 9), min_size=1, max_size=6),
    st.integers(0, 9),
    st.sampled_from([0, 1000]),
    st.lists(st.integers(0, 50), min_size=2, max_size=2, unique=True).map(sorted),
)
def test_headers_and_trailers_are_no_samples(tmp_path_factory, headers, trailer, offset, stretch):
    rows = [b"\x7f" * headers.get(i, 0) + bytes(row) for i, row in enumerate(PARTS.astype("i1"))]
    captures = [
        {"core:sample_start": offset + start, "core:header_bytes": size}
        for start, size in sorted(headers.items())
    ]
    folder, (start, stop) = tmp_path_factory.mktemp("sigmf"), stretch
    options = {"captures": captures, "dataset": "packets.bin", "offset": offset}
    data = b"".join(rows) + b"\x7f" * trailer
    with open_recording(write_sigmf(folder, "ci8", data, trailing_bytes=trailer, **options)) as own:
        assert own.length == 50
        np.testing.assert_array_equal(own.fetch(start, stop), SAMPLES[:, start:stop])
    killed = write_sigmf(folder, "ci8", b"".join(rows[:stop]) + b"\1\1\1", **options)
    np.testing.assert_array_equal(whole(killed), SAMPLES[:, :stop])


@pytest.mark.parametrize("kind", ["tar", "gztar", "zip"])
def test_an_archive_of_two_recordings_needs_a_choice_and_keeps_them_apart(tmp_path, kind):
    write_sigmf(tmp_path / "in" / "a", "ci8", PARTS.astype("i1"), name="a")
    write_sigmf(tmp_path / "in" / "b", "ci16_le", (PARTS[:9] << 8).astype("<i2"), name="b")
    (tmp_path / "in" / "a" / "._a.sigmf-meta").write_bytes(b"\0\5\26\7")
    archive = shutil.make_archive(tmp_path / "both", kind, tmp_path / "in")
    np.testing.assert_array_equal(whole(archive, choice="a"), SAMPLES)
    np.testing.assert_array_equal(whole(archive, choice="b"), SAMPLES[:, :9])
    for choice in (None, "c"):
        with pytest.raises(at.InputError, match=r"recordings (a, b|b, a)\. Choose"):
            whole(archive, choice=choice)


@pytest.mark.parametrize("kind", [None, "tar", "xztar"])
def test_a_checksum_must_hold(tmp_path, kind):
    def stored(data):
        meta = write_sigmf(tmp_path / "in", "ci8", data, sha512=checksum.upper())
        return shutil.make_archive(tmp_path / "x", kind, meta.parent) if kind else meta

    data = bytes(PARTS.astype("i1"))
    checksum = hashlib.sha512(data).hexdigest()
    np.testing.assert_array_equal(whole(stored(data)), SAMPLES)
    with pytest.raises(at.InputError, match="checksum"):
        whole(stored(data[:-1] + bytes([data[-1] ^ 1])))


@pytest.mark.parametrize(
    "values",
    [(PARTS + 128).astype("u1"), (PARTS << 8).astype("i2"), (PARTS / 128).astype("f4")],
    ids=["8 bits", "16 bits", "floats"],
)
def test_a_wav_has_i_and_q_of_each_antenna(tmp_path, values):
    wavfile.write(path := tmp_path / "x.WAV", 2_400_000, values.reshape(50, 4))
    with open_recording(path) as recording:
        assert recording.sample_rate_hz == 2.4e6
        np.testing.assert_array_equal(recording.fetch(3, 50), SAMPLES[:, 3:])
    (killed := tmp_path / "killed.wav").write_bytes(path.read_bytes()[: -10 * values[0].nbytes])
    np.testing.assert_array_equal(whole(killed), SAMPLES[:, :40])


def test_a_wav_of_24_bits_and_one_of_sound(tmp_path):
    with wave.open(str(tmp_path / "x.wav"), "wb") as file:
        file.setparams((2, 3, 48_000, 0, "NONE", ""))
        file.writeframes(np.pad(PARTS[:, 0, :, None].astype("i1"), ((0, 0), (0, 0), (2, 0))))
    np.testing.assert_array_equal(whole(tmp_path / "x.wav"), SAMPLES[:1])
    wavfile.write(tmp_path / "sound.wav", 48_000, np.zeros(99, "i2"))
    with pytest.raises(at.InputError, match="I and Q as stereo"):
        whole(tmp_path / "sound.wav")


@pytest.mark.parametrize(
    ("name", "message"),
    [("x.wav", "no valid WAV"), ("x.cf32.gz", "Unpack"), ("x.sigmf-collection", "only lists")],
)
def test_what_a_name_only_promises_is_refused(tmp_path, name, message):
    (tmp_path / name).write_bytes(b"Something else")
    with pytest.raises(at.InputError, match=message):
        whole(tmp_path / name)


@pytest.mark.parametrize(
    ("suffix", "values"),
    [
        ("cf32", (PARTS / 128).astype("<f4")),
        ("ci16", (PARTS << 8).astype("<i2")),
        ("CS8", PARTS.astype("i1")),
        ("cu8", (PARTS + 128).astype("u1")),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_a_raw_file_whose_recorder_was_killed_within_a_sample(tmp_path, suffix, values):
    path = tmp_path / f"x.{suffix}"
    path.write_bytes(values[:, 0].tobytes() + b"\1")
    expected = np.pad(centred(SAMPLES[:1]), ((0, 0), (3, 4)))
    with open_recording(path) as recording:
        np.testing.assert_allclose(recording.read(-3, 54), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda meta: meta.with_suffix(".sigmf-data").unlink(), "Put x.sigmf-data beside it"),
        (lambda meta: meta.write_text("{"), "no valid SigMF"),
        (lambda meta: meta.write_text(meta.read_text().replace("ci8", "ri8")), "real samples"),
        (lambda meta: meta.write_text(meta.read_text().replace("ci8", "ci12")), "unknown core:"),
        (lambda meta: meta.write_text(meta.read_text().replace(": 2", ": 0")), "num_channels"),
        (lambda meta: meta.write_text(meta.read_text().replace("datatype", "x")), "no valid SigMF"),
    ],
)
def test_a_damaged_one_is_refused(tmp_path, damage, message):
    damage(meta := write_sigmf(tmp_path, "ci8", PARTS.astype("i1")))
    with pytest.raises(at.InputError, match=message):
        whole(meta)
