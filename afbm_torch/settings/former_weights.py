"""Some shipped names took the weights of general-joint after 0.3.0. Their own ship as NAME-0.3.0.

A run keeps only the name that it started from, so a stored one must find the former weights.
"""

from afbm_torch.resources import shipped_files
from afbm_torch.settings.layers import Layer, lookup

_SUFFIX, _SUCCESSOR = "-0.3.0", "general-joint"


def former_name(name: object) -> str | None:
    """That of the weights that the shipped `name` had, if they were others."""
    former = f"{name}{_SUFFIX}"
    return former if former in shipped_files("checkpoints", ".safetensors") else None


def with_former_start(stored: Layer) -> Layer:
    """Settings that were stored up to 0.3.0, with a name for the weights that they started from."""
    name = former_name(lookup(stored, "training", "start_from"))
    return stored | {"training": stored["training"] | {"start_from": name}} if name else stored


def config_name(name: str) -> str:
    """The shipped config that has trained the weights of the shipped `name`."""
    return _SUCCESSOR if former_name(name) else name.removesuffix(_SUFFIX)
