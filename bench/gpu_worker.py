"""One library's part of bench/gpu.py, which starts it. NumPy's values are the reference."""

import os

os.environ["SCIPY_ARRAY_API"] = "1"  # SciPy reads it when it is imported.

import json
import re
import statistics
import sys
import threading
import time
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.stats
from array_api_compat import array_namespace
from gpu_cases import CALLS, EAGER, PARTS, PAST_FLOAT32, PEERS, draw, normal_pair

import xiarray as xa
from xiarray.report import Probe, probes

PEER_CALLS = {
    "argsort": lambda x, y: array_namespace(y).argsort(y),
    "SciPy": lambda x, y: scipy.stats.chatterjeexi(x, y).statistic,
}
# A call is timed so often, or for so long, whichever ends first.
REPEATS, SECONDS = 15, 0.3
# `monte_carlo` makes so many samples, or one for each allowed row.
REPLICATIONS = 200_000


class Eager:
    """A library whose calls run as they are."""

    def __init__(self, probe):
        self.probe = probe

    def upload(self, values):
        return self.probe.upload(values)

    def compile_ahead(self, case):
        """A future, if the library compiles whole programs."""

    def prepared(self, case):
        function = (CALLS | PEER_CALLS)[case.call]
        return self.mapped(function) if case.under_vmap else function

    def mapped(self, function):
        return lambda x, y: array_namespace(x).stack(list(map(function, x, y)))

    def peak(self, case):
        return self.probe.peak()

    def serves(self, case):
        return case.call != "monte_carlo"


class Numpy(Eager):
    def __init__(self):
        super().__init__(Probe(f"NumPy {np.__version__}", np.asarray, np.asarray))

    def prepared(self, case):
        # The host would take hours for a long exact sum, and its fast engine is within 1e-8.
        is_slow = case.call == "xi_plus, exact" and case.rows > 10_000
        function = xa.xi_plus if is_slow else super().prepared(case)
        return lambda *arrays: function(*(np.asarray(array, np.float64) for array in arrays))

    def serves(self, case):
        is_costly = case.rows > PAST_FLOAT32 and case.design != "normal"
        return super().serves(case) and case.call not in PEERS and not is_costly


class Cupy(Eager):
    def __init__(self, on_cpu):
        import cupy

        super().__init__(*probes("cupy"))
        if not on_cpu:  # The shared tests use the default stream.
            self.stream = cupy.cuda.Stream(non_blocking=True).use()


class Torch(Eager):
    def __init__(self, on_cpu):
        import torch

        super().__init__(*probes("torch"))
        self.torch, self.mapped = torch, torch.vmap
        self.device = "cpu" if on_cpu else "cuda"
        if not on_cpu:
            torch.cuda.set_stream(torch.cuda.Stream())

    def upload(self, values):
        return self.torch.asarray(values, device=self.device)

    def prepared(self, case):
        function = super().prepared(case)
        # SciPy makes some of its tensors on the default device.
        return partial(self._on_device, function) if case.call == "SciPy" else function

    def _on_device(self, function, *arrays):
        with self.torch.device(self.device):
            return function(*arrays)


class Jax(Eager):
    """Under `jit`. Programs are compiled ahead, so that the turn on the device is short."""

    def __init__(self, has_float64):
        import jax

        jax.config.update("jax_enable_x64", has_float64)
        super().__init__(*probes("jax"))
        self.jax, self.mapped, self.has_float64 = jax, jax.vmap, has_float64
        self.programs, self.pool = {}, ThreadPoolExecutor(max(1, os.cpu_count() // 3))

    def compile_ahead(self, case):
        key = case._replace(design=None)
        if key not in self.programs:
            self.programs[key] = self.pool.submit(self._compiled, key)
        return self.programs[key]

    def prepared(self, case):
        return self.compile_ahead(case).result()

    def peak(self, case):
        if not hasattr(self.prepared(case), "memory_analysis"):
            return None
        plan = self.prepared(case).memory_analysis()
        return plan.temp_size_in_bytes + plan.argument_size_in_bytes

    def serves(self, case):
        # Each precision takes the long samples of its own type.
        is_short = case in PARTS["values"].cases or case.call == "monte_carlo"
        return is_short or self.has_float64 == (case.dtype == "float64")

    def _compiled(self, case):
        if case.call == "monte_carlo":
            return self._simulation(case.rows)
        if case.call in EAGER:
            return super().prepared(case)
        dtype = case.dtype if self.has_float64 else "float32"
        arrays = (self.jax.ShapeDtypeStruct(shape, dtype) for shape in case.shapes())
        with xa.config(max_pairs=None):
            return self.jax.jit(super().prepared(case)).lower(*arrays).compile()

    def _simulation(self, rows):
        sampler, key = xa.simulate.bivariate_normal(0.5), self.jax.random.key(0)
        run = partial(xa.simulate.monte_carlo, xa.xi_plus, sampler, rows, progress=False)
        run(replications, rng=key)  # It compiles.
        return lambda x, y: run(replications, rng=key).mean


def record(**fields):
    with (Path(chosen.out) / "results.jsonl").open("a") as results:
        results.write(json.dumps({"library": chosen.library, **fields}) + "\n")


def measured(case, is_timed):
    """The value and the first call's time; and if `is_timed`, the median time of later ones."""
    function, arrays = library.prepared(case), draw(case, library.upload)

    def seconds():
        start = time.perf_counter()
        result = function(*arrays)
        # Reading a value waits for the device.
        value = library.probe.download(result.reshape(-1)[:400])
        return time.perf_counter() - start, value

    library.probe.download(arrays[-1].reshape(-1)[:1])
    library.probe.reset_peak()
    first, value = seconds()
    found = {"first": first, "peak": library.peak(case)}
    if case.call == "monte_carlo":
        found["replications"] = replications
    elif case.call not in PEERS:
        found["value"] = np.asarray(value, float).tolist()
    times = []
    while is_timed and len(times) < REPEATS and sum(times) < SECONDS:
        times.append(seconds()[0])
    return found | {"seconds": statistics.median(times) if times else None}


def attempt(part, case, is_timed):
    try:
        with xa.config(max_pairs=None):
            found = measured(case, is_timed)
    except Exception as error:  # One failure must not hide the others.
        traceback.print_exc()
        found = {"error": f"{type(error).__name__}: {error}"[:300]}
    record(part=part, case=str(case), call=case.call, rows=case.rows, dtype=case.dtype, **found)


def cases_of(takes_turns):
    for name in chosen.parts:
        if name in PARTS and PARTS[name].takes_turns == takes_turns:
            for case in filter(library.serves, PARTS[name].cases):
                if re.search(chosen.only, str(case)):
                    yield name, case._replace(rows=min(case.rows, int(chosen.most_rows)))


def main():
    record(title=f"{library.probe.title}; SciPy {scipy.__version__}")
    shared, alone = list(cases_of(False)), list(cases_of(True))
    if isinstance(library, Numpy):  # It needs no device.
        shared, alone = shared + alone, []
    compiling = [library.compile_ahead(case) for _, case in shared + alone]
    for part, case in shared:
        attempt(part, case, is_timed=False)
    for _, case in alone:
        normal_pair(case.shapes()[0])

    def announce():
        wait(filter(None, compiling))
        (Path(chosen.out) / f"{chosen.library}.ready").touch()

    # A program that is slow to compile must not keep the others from their turn.
    threading.Thread(target=announce, daemon=True).start()
    sys.stdin.readline()
    for part, case in alone:
        attempt(part, case, is_timed=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", xa.XiarrayWarning)
    chosen = SimpleNamespace(**json.loads(sys.argv[1]))
    replications = min(REPLICATIONS, int(chosen.most_rows))
    library = {
        "numpy": Numpy,
        "cupy": partial(Cupy, chosen.cpu),
        "torch": partial(Torch, chosen.cpu),
        "jax": partial(Jax, has_float64=True),
        "jax32": partial(Jax, has_float64=False),
    }[chosen.library]()
    main()
