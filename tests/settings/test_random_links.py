"""Links that are drawn at random, and training on them."""

import json
import zlib
from collections import Counter

import pytest
import torch
from helpers import configured_links, pilot_link

import afbm_torch as at
from afbm_torch.storage.detector_file import read_detector_file
from afbm_torch.training.random_data import RandomlyMixedIn

NO_TEST = {"snr_db": [10], "frames": 2, "baselines": []}
pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")


def drawn(stream, count=120):
    return [at.random_link(index, stream=stream, coded=False) for index in range(count)]


def mixture(receiver, frames=4):
    return RandomlyMixedIn(
        receiver, receiver.constellation, 0, torch.device("cpu"), 2, 0, frames, 3
    )


def test_the_published_links_stay_the_same():
    found = [at.random_link(index)[1:] for index in range(12)]
    assert zlib.crc32(json.dumps(found).encode()) == 1764640398


def test_every_kind_of_link_comes_up_and_some_only_in_the_test_stream():
    streams = {stream: drawn(stream) for stream in ("train", "validation", "test")}
    for stream, links in streams.items():
        profiles = {one.settings["channel"]["profile"] for one in links}
        assert profiles & {"tdl-a", "eva"} == ({"tdl-a", "eva"} if stream == "test" else set())
    texts = [json.dumps(one.settings) for links in streams.values() for one in links]
    assert len(set(texts)) == len(texts)
    words = "afbm afdm otfs dfts_ofdm phydyas 64qam dmrs embedded user_powers_db high timing_offset"
    words += " amplifier phase_noise iq_imbalance converter"
    counts = Counter(word for word in words.split() for text in texts[:120] if word in text)
    assert counts.keys() == set(words.split())


@pytest.mark.parametrize("index", range(6))
def test_its_settings_are_a_config_of_the_same_link(index):
    link, snr_db, settings = at.random_link(index, seed=5, stream="validation")
    (twin,) = configured_links({"link": settings}).values()
    assert torch.equal(*(one.frames([0]).receive(snr_db)[0] for one in (link, twin)))


@pytest.mark.parametrize(
    ("receiver", "bits", "codes"),
    [
        (lambda: at.JointReceiver(3, modulation="16qam"), {4}, {False}),
        (lambda: at.JointReceiver(3, feedback=15), {2}, {True}),
        (lambda: at.JointReceiver(3, feedback="auto", any_modulation=True), {2, 4, 6}, {0, 1}),
        (lambda: at.JointReceiver(3, off_grid=False), {2}, {False}),
    ],
)
def test_a_receiver_gets_the_links_that_it_can_take(receiver, bits, codes):
    receiver = receiver()
    links = [mixture(receiver).link(turn).link for turn in range(8)]
    assert {link.constellation.bits for link in links} == bits
    assert {link.code is not None for link in links} == codes
    assert all(link.code.iterations > receiver.decoder_iterations for link in links if link.code)
    assert receiver.off_grid != all(link.antennas.is_single for link in links)


def test_the_mixture_has_its_weight_although_large_links_send_fewer_frames():
    parts = mixture(at.JointReceiver(2), frames=8).parts([0, 1])
    assert {len(part.indices) for part in parts} == {1, 2}
    assert sum(part.weight.sum() for part in parts) == pytest.approx(2 * 3)
    assert len({part.link.describe() for part in parts}) == len(parts) == 8


@pytest.mark.parametrize(
    "detector", [lambda: at.JointReceiver(2, layers=1, slots=1), lambda: at.UnfoldedEP(2, 2)]
)
def test_a_run_learns_from_them_and_resumes(detector, tmp_path):
    plan = {"batch_size": 1, "other_frames": 1, "validation_frames": 1, "show_untrained": False}
    plan |= {"evaluation": NO_TEST, "progress": False, "other_links": "Random"}
    plan |= {"optimizer": "sgd", "gradient_clip": 100}  # Adam's first steps ignore any scale.

    def weights(name, steps, **more):
        at.train(detector(), pilot_link(), steps=steps, out=tmp_path / name, **plan, **more)
        stored = read_detector_file(tmp_path / name).weights
        return torch.cat([stored[key].flatten() for key in sorted(stored)])

    whole = weights("whole", 2)
    assert not torch.equal(whole, weights("parts", 1))
    assert torch.allclose(whole, weights("parts", 2, resume=True), atol=1e-6)
    assert not torch.allclose(whole, weights("heavy", 2, other_weight=9), atol=1e-3)


@pytest.mark.parametrize(
    "more", [{"other_links": ["random", "mixed-in"]}, {"other_snr_db": [0, 9]}]
)
def test_settings_that_it_would_pass_over_are_refused(more):
    with pytest.raises(at.InputError, match="draws its own links"):
        at.train(at.UnfoldedEP(2), pilot_link(), **{"other_links": "random"} | more)
