"""Makes street.npz: channels from a base station to a car, traced through Sionna RT's Munich.

It needs `pip install sionna-rt` (2.2.0 made the file) and LLVM 19, and not afbm_torch.
The scene's data are from OpenStreetMap's contributors, under the Open Database License.
"""

from pathlib import Path

import numpy as np
from sionna import rt

CARRIER_HZ, SPEED = 4e9, 120 / 3.6
STATION, REACH = [8.5, 21.0, 27.0], 200.0
"""In metres."""
CHANNELS, PATHS, AT_ONCE = 400, 24, 32


def traced(scene: rt.Scene, rng: np.random.Generator) -> list[tuple[np.ndarray, ...]]:
    """The strongest paths to cars at random places and headings. None reaches a car indoors."""
    for car in scene.receivers.values():
        heading = rng.uniform(0, 2 * np.pi)
        car.position = [*map(float, STATION[:2] + rng.uniform(-REACH, REACH, 2)), 1.5]
        car.velocity = [float(SPEED * np.cos(heading)), float(SPEED * np.sin(heading)), 0.0]
    paths = rt.PathSolver()(scene, max_depth=4, refraction=False, samples_per_src=200_000, seed=0)
    gains, delays = paths.cir(out_type="numpy")
    fields = (x.reshape(AT_ONCE, -1) for x in (gains, delays, paths.doppler.numpy()))
    found = []
    for channel in zip(*fields, strict=True):
        strongest = np.argsort(-abs(channel[0]))[:PATHS]
        if channel[0].any():
            found.append(tuple(np.pad(x[strongest], (0, PATHS - len(strongest))) for x in channel))
    return found


if __name__ == "__main__":
    city = rt.load_scene(rt.scene.munich)
    city.frequency = CARRIER_HZ
    city.tx_array = city.rx_array = rt.PlanarArray(
        num_rows=1, num_cols=1, pattern="iso", polarization="V"
    )
    city.add(rt.Transmitter("station", STATION))
    for number in range(AT_ONCE):
        city.add(rt.Receiver(f"car-{number}", STATION))
    channels, generator = [], np.random.default_rng(0)
    while len(channels) < CHANNELS:
        channels += traced(city, generator)
        print(len(channels), flush=True)
    columns = map(np.stack, zip(*channels[:CHANNELS], strict=True))
    named = dict(zip(("gains", "delays", "dopplers"), columns, strict=True))
    np.savez_compressed(Path(__file__).with_name("street.npz"), **named)
