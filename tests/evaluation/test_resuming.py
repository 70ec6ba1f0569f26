"""A folder's counts are reused only for the very same sweep."""

import json
from functools import partial

import numpy as np
import pytest
import torch
from helpers import small_link

import afbm_torch as at
from afbm_torch.storage import record

QUICK = {"snr_db": [6, 40], "frames": 32, "baselines": ["lmmse"], "progress": False}


def gabp(y, H, noise_var, iterations):
    return at.GaBP(iterations)(y, H, noise_var)


class Wrapper(torch.nn.Module):
    def __init__(self, iterations=3):
        super().__init__()
        self.inner = at.GaBP(iterations)

    def forward(self, y, H, noise_var):
        return self.inner(y, H, noise_var)


class Weak(at.ChannelModel):
    def draw(self, *arguments):
        drawn = super().draw(*arguments)
        return drawn._replace(gains=drawn.gains * self.share)


class Shaped(at.Waveform):
    def __init__(self, shape):
        super().__init__(24, 24)
        self.shape = shape

    def forward(self, x):
        return self.shape(x)


def weak_link(share):
    link = at.Link(at.AFDM(64), Weak(max_delay=3))
    link.channel.share = share
    return link


def rarely(limit):
    """It differs only in frames that lie beyond the signature's."""

    def detector(y, H, noise_var):
        llr = at.LMMSE()(y, H, noise_var)
        return llr * torch.where(torch.arange(len(y)) == limit, -1, 1)[:, None, None]

    return detector


CHANGES = {
    "lambda": lambda n: (lambda *inputs: gabp(*inputs, n), small_link()),
    "partial": lambda n: (partial(gabp, iterations=n), small_link()),
    "module": lambda n: (Wrapper(n), small_link()),
    "channel": lambda n: (at.GaBP(2), weak_link(1 / n)),
    "waveform": lambda n: (at.GaBP(2), at.Link(Shaped(lambda x: x / n))),
    "unseen keyword": lambda n: (partial(lambda *x, limit: gabp(*x, 2), limit=n), small_link()),
    "unseen attribute": lambda n: (at.GaBP(2), weak_link(1 + n * 1e-9)),
    "one frame": lambda n: (rarely(n + 5), small_link()),
    "swapped": lambda n: ({"a": at.GaBP(2, n / 4), "b": at.GaBP(2, (5 - n) / 4)}, small_link()),
}


@pytest.mark.parametrize("make", CHANGES.values(), ids=CHANGES)
def test_another_detector_or_link_is_refused_and_the_same_resumes(make, tmp_path):
    first = at.evaluate(*make(2), out=tmp_path, **QUICK)
    with pytest.raises(ValueError, match="holds a sweep with other settings"):
        at.evaluate(*make(3), out=tmp_path, **QUICK)
    assert at.evaluate(*make(2), out=tmp_path, **QUICK).rows == first.rows


def test_a_key_that_the_record_lacks_and_a_link_named_seed(tmp_path):
    links = {"seed": small_link(), "evaluation": small_link(paths=2)}
    first = at.evaluate(link=links, out=tmp_path, **QUICK)
    arrays = dict(np.load(tmp_path / "sweep.npz"))
    header = json.loads(arrays["header"].tobytes())
    del header["identity"]["evaluation"]["ep_damping"]
    del header["identity"]["links"]["seed"]["link"]["channel"]["gain_error"]
    np.savez(
        tmp_path / "sweep.npz",
        **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)},
    )
    with pytest.raises(ValueError, match=r"ep_damping \(was 0.2, now 0.3\)"):
        at.evaluate(link=links, out=tmp_path, ep_damping=0.3, **QUICK)
    assert at.evaluate(link=links, out=tmp_path, **QUICK).rows == first.rows


def test_a_save_compresses_only_what_is_new(tmp_path, monkeypatch):
    rows, point, written = np.random.default_rng(0).random((30_000, 3)), record.Point(), []
    stored, write = record.Record({}, {"link": [point]}), np.lib.format.write_array
    monkeypatch.setattr(
        np.lib.format, "write_array", lambda f, a: (written.append(len(a)), write(f, a))
    )
    for batch in np.split(rows, 10):
        point.extend(point.frames, {record.WEIGHT: batch})
        written.clear()
        stored.save(tmp_path / "sweep.npz")
        assert sum(written) < 3 * 4096
    assert np.array_equal(
        record.Record.load(tmp_path / "sweep.npz").points["link"][0].values(record.WEIGHT), rows
    )


class Layered(torch.nn.Module):
    """Its `forward` is not its last layer."""

    def layer_llrs(self, y, H, noise_var):
        return at.GaBP(3).layer_llrs(y, H, noise_var)

    def forward(self, y, H, noise_var):
        return at.LMMSE()(y, H, noise_var)


class OnlyLayers(at.Detector):
    layer_llrs = Layered.layer_llrs


def test_a_users_layers_are_counted_and_its_output_decides_the_ber():
    results = at.evaluate([Layered(), OnlyLayers(), at.GaBP(3)], small_link(), **QUICK)

    def bers(rows, name):
        return [row["ber"] for row in rows if (row["detector"], row["snr_db"]) == (name, 6)]

    expected = bers(results.layers, "gabp_2")
    assert bers(results.layers, "OnlyLayers") == expected and len(expected) == 3
    assert bers(results.layers, "Layered") == [*expected[:2], *bers(results.rows, "lmmse")]


def test_a_pilot_added_to_a_stored_sweep_is_refused(tmp_path):
    plain = small_link()
    at.evaluate(None, plain, out=tmp_path, **QUICK)
    with pytest.raises(at.InputError, match="other settings"):
        at.evaluate(
            None, at.Link(plain.waveform, plain.channel, pilot_share=0.1), out=tmp_path, **QUICK
        )
