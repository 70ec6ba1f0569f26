"""Telling a user why a tracer gave up."""


def root_cause(error: BaseException) -> str:
    """The first line of the first error in the chain, without its full stop."""
    while error.__cause__:
        error = error.__cause__
    return str(error).strip().partition("\n")[0][:200].rstrip(".")
