"""Test and time xiarray on a GPU. It installs nothing, and needs no network.

Each library gets a process of its own. They first run side by side: the shared tests, the values
on short samples, and all compiling. Then they take turns on the device for the long samples and the
times. Results go to `results.jsonl` as they come, and the tables to `summary.md`.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))  # The package need not be installed.

from gpu_cases import PARTS  # noqa: E402
from gpu_summary import summary  # noqa: E402

# With each, its name in the shared tests on a GPU and on a CPU. Those tests are for float64.
LIBRARIES = {
    "cupy": ("cupy", "cupy"),
    "torch": ("torch-cuda", "torch"),
    "jax": ("jax,jax-jit", "jax,jax-jit"),
    "jax32": (),
}


def read_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    add, parts = parser.add_argument, ["tests", *PARTS]
    add("--minutes", type=float, default=30, help="all work stops then")
    add("--parts", nargs="+", choices=parts, default=parts)
    add("--libraries", nargs="+", choices=LIBRARIES, default=list(LIBRARIES))
    add("--out", type=Path, default=Path("gpu-results"))
    add("--only", default="", help="a pattern for the cases, as the summary names them")
    add("--tests", default="", help="a pattern for the tests, as for pytest's -k")
    add("--most-rows", type=float, default=1e8, help="longer samples are cut to this")
    add("--cpu", action="store_true", help="rehearse with PyTorch and JAX on the CPU")
    return parser.parse_args()


def start(name, command, chosen):
    """A process with its own log, and its own group so that its children stop with it."""
    paths = [str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
    settings = {
        "PYTHONPATH": os.pathsep.join(paths),
        "PYTHONUNBUFFERED": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "OMP_NUM_THREADS": "1",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "JAX_PLATFORMS": ("cpu" if chosen.cpu else "cuda,cpu") if "jax" in name else "cpu",
    }
    with (chosen.out / f"{name}.log").open("w") as log:
        return subprocess.Popen(
            [sys.executable, *command],
            cwd=ROOT,
            env=os.environ | settings,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )


def start_tests(library, chosen):
    # JAX compiles a program for nearly every test, so it needs the most cores.
    workers = max(1, os.cpu_count() * (5 if library == "jax" else 1) // 6)
    command = ["-m", "pytest", "tests", "-m", "on_library", "-k", chosen.tests, "-n", str(workers)]
    command += ["--libraries", LIBRARIES[library][chosen.cpu], "-p", "no:cacheprovider"]
    # On a CPU, CuPy is a stand-in, and AnnData would import more of it than that has.
    command += [f"--ignore=tests/data/test_{name}.py" for name in ("anndata", "containers")]
    command += ["--dist", "worksteal", f"--results={chosen.out}/results.jsonl"]
    return start(f"tests-{library}", command, chosen)


def start_worker(library, chosen):
    options = {**vars(chosen), "out": str(chosen.out), "library": library}
    return start(library, [str(ROOT / "bench/gpu_worker.py"), json.dumps(options)], chosen)


def wait_until(condition, deadline):
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.1)


def stop(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def run(chosen, tests, workers):
    """Work side by side for at most two thirds of the time, and then in turns."""
    begin, seconds = time.monotonic(), 60 * chosen.minutes
    has_turns = any(PARTS[part].takes_turns for part in chosen.parts if part in PARTS)

    def all_are_ready():
        ready = (chosen.out / f"{name}.ready" for name in workers)
        each = zip(workers.values(), ready, strict=True)
        return all(p.poll() is not None or mark.exists() for p, mark in each) and all(
            process.poll() is not None for process in tests.values()
        )

    wait_until(all_are_ready, begin + seconds * (2 / 3 if has_turns else 1))
    for process in tests.values():
        stop(process)
    for number, process in enumerate(workers.values()):
        # One that hangs must leave some time for those after it.
        share = (begin + seconds - time.monotonic()) * (1 if number == len(workers) - 1 else 0.7)
        with suppress(subprocess.TimeoutExpired):
            process.communicate(b"\n", timeout=max(share, 0))
        stop(process)


def main():
    chosen = read_arguments()
    chosen.out = chosen.out.resolve()
    chosen.out.mkdir(parents=True, exist_ok=True)
    for old in (*chosen.out.glob("*.ready"), chosen.out / "results.jsonl"):
        old.unlink(missing_ok=True)
    tested = [name for name in chosen.libraries if LIBRARIES[name] and "tests" in chosen.parts]
    measured = [*chosen.libraries, "numpy"] if set(chosen.parts) & set(PARTS) else []
    tests = {f"tests-{name}": start_tests(name, chosen) for name in tested}
    workers = {name: start_worker(name, chosen) for name in measured}
    try:
        run(chosen, tests, workers)
    finally:
        for process in (tests | workers).values():
            stop(process)
    codes = {name: process.returncode for name, process in (tests | workers).items()}
    text, has_failed = summary(chosen.out / "results.jsonl", codes)
    (chosen.out / "summary.md").write_text(text)
    print(text)
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
