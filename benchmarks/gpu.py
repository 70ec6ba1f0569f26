"""`make gpu`: the GPU's tests, and then its speed at the paper's size, within eight minutes.

The tests and each row of the table have their own process and share of the time, so a failure or
a hang loses nothing else. `gpu_rows.py` says what each row measures.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TITLES = {
    "gabp": "Exact GaBP, 10 iterations, given H",
    "gabp_step": "Its training step of 5 layers",
    "strong_step": "A training step on strong edges",
    "ep": "`hermite-16qam-ep`",
    "joint": "`general-joint`",
    "joint_step": "Its training step",
}
# For an H100, in ms per frame and in times the speed of the rival.
AIMS = dict(zip(TITLES, (0.15, 0.5, 0.1, 0.1, 0.33, 2), strict=True))
AIMS_OVER_RIVAL = {"gabp": 10, "ep": 50}
COLUMNS = (
    *("", "Aim", "Best (batch)", "Default (batch)", "One frame", "In a CUDA graph (batch)"),
    *("Rival (batch)", "Off the CPU's by", "Notes"),
)
SHARE_OF_TESTS = 0.35
_ASKS_FOR_GPU = "cuda.is_available()"
# These count on a stand-in for a GPU, and gain nothing from a real one.
_ONLY_COUNTS = "wait or stand_in"


def finished(command: list[str], seconds: float) -> str | None:
    """Why the command did not end well, if it did not."""
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    variables = os.environ | {"PYTHONPATH": paths}
    with subprocess.Popen(command, cwd=ROOT, env=variables, start_new_session=True) as process:
        try:
            status = process.wait(seconds)
            return f"ended with status {status}" if status else None
        except subprocess.TimeoutExpired:
            return f"stopped after {seconds:.0f} s"
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)  # With its workers.


def run_tests(seconds: float) -> str | None:
    files = [path for path in ROOT.glob("tests/**/test_*.py") if _ASKS_FOR_GPU in path.read_text()]
    command = [sys.executable, "-m", "pytest", "-q", "-rfE", "--tb=short", "-m", "not slow"]
    workers = min(len(os.sched_getaffinity(0)) // 2, 8) if find_spec("xdist") else 0
    command += ["-n", str(workers)] if workers > 1 else []
    return finished([*command, "-k", f"not ({_ONLY_COUNTS})", *map(str, sorted(files))], seconds)


def measured(row: str, seconds: float, options: argparse.Namespace) -> list[dict]:
    """What the row's process has found, even if it did not finish."""
    with tempfile.TemporaryDirectory() as folder:
        findings = Path(folder) / "findings.jsonl"
        findings.touch()
        arguments = row, options.device, options.largest_batch, time.time() + seconds, findings
        script = Path(__file__).with_name("gpu_rows.py")
        failure = finished([sys.executable, *map(str, (script, *arguments))], seconds)
        found = [json.loads(line) for line in findings.read_text().splitlines()]
    return [*found, {"kind": "failure", "text": failure}] if failure else found


def cells(row: str, found: list[dict]) -> list[str]:
    def of(*kinds: str) -> list[dict]:
        return [one for one in found if one["kind"] in kinds]

    def fastest(times: list[dict]) -> list[dict]:
        return sorted(times, key=lambda one: one["ms"])[:1]

    def shown(times: list[dict]) -> str:
        return ", ".join(f"{one['ms']:.3g} ({one['batch']})" for one in times)

    ours = of("time", "default")
    best, rival = fastest(ours), fastest(of("rival"))
    ratio = f": we are {rival[0]['ms'] / best[0]['ms']:.3g}× as fast" if best and rival else ""
    deviations = [one["deviation"] for one in found if "deviation" in one]
    return [
        TITLES[row],
        f"{AIMS[row]}" + (f"; {AIMS_OVER_RIVAL[row]}×" if row in AIMS_OVER_RIVAL else ""),
        shown(best),
        shown(of("default")),
        "".join(f"{one['ms']:.3g}" for one in fastest([one for one in ours if one["batch"] == 1])),
        shown(of("graph")),
        "".join(f"{one['name']}, {shown(rival)}{ratio}" for one in rival),
        f"{max(deviations):.0e}" if deviations else "",
        "; ".join(one["text"] for one in of("failure", "note")),
    ]


def device_name(device: str) -> str:
    try:
        import torch
    except ImportError:
        raise SystemExit(
            f"{sys.executable} has no torch. Name another: make gpu PYTHON=..."
        ) from None
    if device != "cpu" and not torch.cuda.is_available():
        raise SystemExit(
            f"Torch {torch.__version__} finds no GPU, so nothing was measured. Name a Python whose "
            "torch is a CUDA build, as in: make gpu PYTHON=python3"
        )
    if missing := [name for name in ("lightning", "numba", "lazy_loader") if not find_spec(name)]:
        raise SystemExit(
            f"{missing[0]} is missing. Run: {sys.executable} -m pip install -e '.[dev]'"
        )
    name = "The CPU" if device == "cpu" else torch.cuda.get_device_name(device)
    return f"{name}, torch {torch.__version__}, {'with' if find_spec('triton') else 'no'} Triton"


def main(arguments: list[str]) -> bool:
    """Whether all went well. A missed aim is no failure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["tests", *TITLES], default=["tests", *TITLES])
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda")
    parser.add_argument("--largest-batch", type=int, default=4096)
    parser.add_argument("--seconds", type=float, default=470, help="for everything")
    options = parser.parse_args(arguments)
    end = time.monotonic() + options.seconds
    name, rows = device_name(options.device), [row for row in TITLES if row in options.only]
    tests, is_well, table = "were not run", True, [COLUMNS, ["---"] * len(COLUMNS)]
    if "tests" in options.only:
        failure = run_tests(options.seconds * (SHARE_OF_TESTS if rows else 1))
        tests, is_well = failure or "passed", not failure
    for done, row in enumerate(rows):
        print(f"Measuring {row}", flush=True)
        found = measured(row, (end - time.monotonic()) / (len(rows) - done), options)
        is_well = is_well and all(one["kind"] != "failure" for one in found)
        table.append(cells(row, found))
    print(f"\n{name}. The tests {tests}. Times are in ms per frame.\n")
    print(*(f"| {' | '.join(line)} |" for line in table), sep="\n")
    return is_well


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
