"""A swept point is the same run made alone, and a setting has an effect or is refused."""

from dataclasses import asdict

import pytest
from helpers import configured, configured_links, small_link
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import afbm_torch as at
from afbm_torch.arguments import all_parameters
from afbm_torch.cli import main
from afbm_torch.experiments.variation import rebuilt, varied_links
from afbm_torch.settings.config import read_config
from afbm_torch.settings.links import describe_link
from afbm_torch.settings.sweep_points import as_layer

pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
CHANNEL = {
    "profile": ["tdl-a", "tdl-c", "random", "epa"],
    "paths": [2, 4],
    "max_delay": [5, 7],
    "max_doppler": [1, 3],
    "doppler_unit": ["fft", "hz"],
    "speed_kmh": [30, 90],
    "carrier_hz": [2e9, 3e9],
    "sample_rate_hz": [1e6, 2e6],
    "delay_spread_ns": [30, 100],
    "gain_error": [0.1, 0.2],
    "doppler_error": [0.1, 0.2],
    "fractional_delays": [True, False],
    "sinusoids": [2, 3],
    "integer_dopplers": [True, False],
    "exact_delays": [True, False],
    "timing_offset": [-1, 0.5],
    "carrier_offset_hz": [-500, 2000],
    "correlation": ["low", "high"],
}
LINK = {f"link.channel.{key}": values for key, values in CHANNEL.items()} | {
    "link.waveform.type": ["ofdm", "dfts_ofdm", "afbm"],
    "link.waveform.symbols": [2, 3],
    "link.waveform.subcarriers": [32, 48],
    "link.waveform.prototype": ["hermite", "phydyas"],
    "link.domain": ["time", "affine"],
    "link.modulation": ["16qam", "64qam"],
    "link.pilot_share": [0.1, 0.2],
    "link.users": [1, 2],
    "link.rx_antennas": [1, 2],
    "link.amplifier.back_off_db": [3, 4],
    "link.amplifier.smoothness": [3, 4],
}
TRAINING = {
    "detector.type": ["joint", "unfolded_ep", "unfolded_gabp"],
    "detector.layers": [2, 3],
    "detector.rounds": [2, 3],
    "detector.feedback": [1, 2],
    "detector.detector": ["gabp", "ep"],
    "detector.detector_options.steps": [2, 3],
    "training.optimizer.type": ["sgd", "rmsprop"],
    "training.optimizer.momentum": [0.5, 0.9],
    "training.steps": [2, 3],
}


class Built(Exception):
    """Ends a command with what it was about to run."""


def as_flags(chosen):
    return [word for key, value in chosen.items() for word in (f"--{key}", str(value))]


@pytest.fixture
def built(monkeypatch, tmp_path):
    """What a command would run; None if it is refused."""

    def sweep(cases, *_, **__):
        raise Built([describe_link(case.link) for case in cases])

    def train(detector, links, settings, *_):
        raise Built(settings.stored(links, detector))

    def run(command, *flags):
        run.count += 1
        try:
            assert main([command, *flags, "--out", str(tmp_path / str(run.count))]) == 2
        except Built as stop:
            return stop.args[0]

    run.count = 0
    monkeypatch.setattr("afbm_torch.experiments.evaluate.run_sweep", sweep)
    monkeypatch.setattr("afbm_torch.cli.train._train", train)
    return run


def test_the_table_has_every_key_of_the_channel():
    assert set(CHANNEL) == set(all_parameters(at.ChannelModel))


@pytest.mark.parametrize(("command", "keys"), [("evaluate", LINK), ("train", LINK | TRAINING)])
@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(data=st.data())
def test_a_swept_point_is_the_run_made_alone(built, command, keys, data):
    swept = data.draw(st.sampled_from(list(keys)))
    section = swept.rsplit(".", 1)[0].removesuffix(".detector_options").removesuffix(".waveform")
    beside = [key for key in keys if key.startswith(section) and key != swept]
    others = data.draw(st.lists(st.sampled_from(beside or list(keys)), max_size=2, unique=True))
    *flags, _, value = as_flags({k: data.draw(st.sampled_from(keys[k])) for k in [*others, swept]})
    if swept not in others and (alone := built(command, *flags, f"--{swept}", value)):
        assert built(command, *flags, "--over", swept, value) == alone


JOINT = {"detector.type": "joint", "link.pilot_share": 0.1}


@pytest.mark.parametrize(
    ("command", "swept", "others"),
    [
        ("evaluate", "link.channel.carrier_hz", {"link.channel.speed_kmh": 30}),
        ("evaluate", "link.channel.delay_spread_ns", {"link.channel.profile": "tdl-a"}),
        ("train", "detector.rounds", JOINT),
        ("train", "detector.feedback", JOINT),
        ("train", "detector.detector", JOINT),
        ("train", "training.optimizer.momentum", {"training.optimizer.type": "sgd"}),
    ],
)
def test_a_swept_key_that_needs_another_is_the_run_made_alone(built, command, swept, others):
    """Random draws seldom bring the two together, and are then refused."""
    flags, value = as_flags(others), str((LINK | TRAINING)[swept][0])
    alone = built(command, *flags, f"--{swept}", value)
    assert alone and built(command, *flags, "--over", swept, value) == alone


@pytest.mark.parametrize("command", ["evaluate", "train"])
def test_a_swept_profile_keeps_the_delay_spread(built, command):
    flags = ["--link.channel.delay_spread_ns", "30", "--prototype", "hermite"]
    found = built(command, *flags, "--over", "profile", "tdl-a", "tdl-c")
    for link in found if command == "evaluate" else [found["link"]]:
        assert link["channel"]["delay_spread_ns"] == 30


@pytest.mark.parametrize("key", CHANNEL)
def test_a_link_built_in_python_keeps_its_other_settings(key):
    starts = {"profile": "tdl-b", "delay_spread_ns": 50, "speed_kmh": 9, "carrier_hz": 1e9}
    checked = 0
    for start in (starts, {"paths": 5, "max_delay": 9, "max_doppler": 0.5}):
        links = {"afdm": at.Link(at.AFDM(64), at.ChannelModel(**start))}
        for value in CHANNEL[key]:
            try:
                alone = at.Link(at.AFDM(64), at.ChannelModel(**start | {key: value}))
            except at.InputError:
                continue
            swept = varied_links(links, {"channel": {key: value}}, ())["afdm"]
            assert describe_link(swept) == describe_link(alone)
            checked += 1
    assert checked


def test_other_rounds_keep_the_feedback_or_are_refused():
    receiver = at.JointReceiver(3, layers=2, feedback=4)
    assert rebuilt(receiver, {"rounds": 2}, 0).arguments() == receiver.arguments() | {"rounds": 2}
    later = {"detector": {"rounds": 2}}
    first = {"detector": {"type": "joint", "feedback": 4}}
    assert configured(first, later)["detector"]["feedback"] in (4, [4])
    with pytest.raises(at.InputError, match="feedback is"):
        configured({"detector": read_config("hermite-qpsk-coded")["detector"]}, later)


def test_a_later_config_keeps_what_still_has_a_meaning():
    def channel(*changes):
        layers = ({"link": {"channel": change}} for change in changes)
        return configured(*layers)["link"]["channel"]

    first = {"profile": "tdl-c", "delay_spread_ns": 30, "speed_kmh": 90, "carrier_hz": 28e9}
    assert first.items() - channel(first, {"profile": "tdl-a"}).items() == {("profile", "tdl-c")}
    assert channel(first, {"profile": "epa"})["delay_spread_ns"] is None
    assert channel(first, {"max_doppler": 1})["carrier_hz"] == 4e9


@pytest.mark.parametrize(
    "over",
    [
        {"link.channel.carrier_hz": [4e9, 28e9]},
        {"link.channel.sample_rate_hz": [1e6, 2e6]},
        {"link.waveform.guard": [1, 2], "link.channel.paths": [1, 2]},
    ],
)
def test_a_sweep_over_a_setting_without_effect_is_refused(over):
    link = at.Link(at.AFDM(32, c1=0.1), at.ChannelModel(max_delay=2))
    with pytest.raises(at.InputError, match="no effect"):
        at.evaluate(link=link, over=over, frames=1, baselines=["lmmse"])


def test_equal_entries_of_links_are_all_kept():
    entries = [{"waveform": {"type": "afdm"}}] * 2 + [
        {"name": "third", "waveform": {"type": "afdm"}}
    ]
    assert list(configured_links({"links": entries})) == ["afdm", "afdm_2", "third"]


def test_a_swept_link_stays_on_its_device(monkeypatch):
    monkeypatch.setattr("afbm_torch.storage.fidelity.faithful_layer", lambda *_: None)
    link = at.Link(at.OFDM()).to("meta")
    (swept,) = varied_links({"ofdm": link}, as_layer({"channel.paths": 2}), ()).values()
    assert swept.waveform.device.type == "meta"


def test_the_gains_grow_with_the_points_and_not_with_their_square():
    options = {"snr_db": [0, 8], "frames": 8, "baselines": ["lmmse"], "target_ber": 0.2}
    over = {"link.channel.max_doppler": [0, 0.1, 0.2, 0.3, 0.4, 0.5]}
    results = at.evaluate(link=small_link(), over=over, progress=False, **options)
    assert len(asdict(results)["gains"]) == 2 * 5
