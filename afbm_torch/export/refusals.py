"""Telling a user why a tracer gave up."""

import io
import sysconfig
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path

REMEDY = (
    "In its stages, draw no random numbers, write x.shape[0] for len(x), and use torch.where in "
    "place of an `if` on a tensor or on a length. x.real.new_full((), x.shape[-1]) is a length "
    "as a tensor."
)
_NOT_THE_USERS = (
    str(Path(__file__).parents[1]),
    *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
    "<frozen",
    "<eval_with_key>",
)


@contextmanager
def quiet_tracer() -> Iterator[None]:
    """A tracer that gives up prints its whole graph."""
    with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
        yield


def root_cause(error: BaseException) -> str:
    """The first line of the first error in the chain, and the user's line that raised it."""
    while error.__cause__:
        error = error.__cause__
    reason = str(error).strip().partition("\n")[0][:200].rstrip(".")
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(_NOT_THE_USERS)]
    if not own:
        return reason
    return f"in `{own[-1].name}`, line {own[-1].lineno} of {Path(own[-1].filename).name}: {reason}"
