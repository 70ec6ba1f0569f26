"""No weights can make the joint receiver's steps overshoot."""

import pytest
import torch
from helpers import pilot_link

import afbm_torch as at

pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")


class Watched(at.JointReceiver):
    def likelihood(self, regression, fit, disturbance, control):
        self.steps += [torch.as_tensor(regression.step_length), control.shrinkage]
        self.steps += [control.diffuse_step] if self.off_grid else []
        return super().likelihood(regression, fit, disturbance, control)


@pytest.mark.parametrize("off_grid", [True, False])
@pytest.mark.parametrize("seed", range(3))
@torch.no_grad()
def test_every_step_stays_below_two_for_any_weights(off_grid, seed):
    receiver, generator = Watched(3, feedback=2, off_grid=off_grid), torch.Generator()
    for weights in receiver.parameters():
        weights.copy_(2 * torch.randn(weights.shape, generator=generator.manual_seed(seed)).abs())
    receiver.steps = [receiver.feedback_weight(0), receiver.detectors[0].schedule()["last_step"]]
    plain = pilot_link()
    link = at.Link(plain.waveform, plain.channel, pilot_share=0.2, code_rate=0.5)
    llr = receiver(*link.frames(range(2)).receive(10), link=link).llr
    assert 1.9 < max(step.max() for step in receiver.steps) < 2 and llr.isfinite().all()


@torch.no_grad()
def test_the_general_weights_decode_two_users_on_four_antennas():
    """Unlimited, their step is near 4 here, and every frame is lost."""
    channel = at.ChannelModel("tdl-c", speed_kmh=500, sinusoids=20, fractional_delays=True)
    link = at.Link(at.AFDM(512), channel, "16qam", pilot_share=0.12, users=2, rx_antennas=4)
    frames = link.frames(range(2))
    estimate = at.load_receiver("general-16qam-joint", link=link)(*frames.receive(14))
    assert ((estimate.llr > 0) != frames.bits).float().mean() < 1e-2
