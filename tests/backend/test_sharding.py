import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from samples import assert_close

import xiarray as xa

HERE = Path(__file__).parent
REPLICATIONS = 1003  # Divides evenly by nothing that is used here.
TIME_LIMIT = 240


@pytest.fixture(scope="module")
def on_one_device():
    pvalue = runpy.run_path(str(HERE.parents[1] / "examples" / "cluster.py"))["pvalue"]
    sampler, key = xa.simulate.bivariate_normal(0.4), jax.random.key(0)
    return xa.simulate.monte_carlo(
        pvalue, sampler, 100, REPLICATIONS, rng=key, batch_size=50
    ).values


def run_workers(folder, devices, argument_lists):
    """Run one process for each list, side by side; return their results and the first's text."""
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    environment["PYTHONPATH"] = str(HERE.parent)  # For the literal formulas.
    outputs = [folder / f"{rank}.npy" for rank in range(len(argument_lists))]
    workers = [
        subprocess.Popen(
            [
                sys.executable,
                HERE / "sharded_worker.py",
                output,
                f"--replications={REPLICATIONS}",
                *arguments,
            ],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for output, arguments in zip(outputs, argument_lists, strict=True)
    ]
    try:
        texts = [worker.communicate(timeout=TIME_LIMIT)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0] * len(workers)
    return [np.load(output) for output in outputs], texts[0]


def test_four_devices(tmp_path, on_one_device):
    (values,), text = run_workers(tmp_path, 4, [[]])
    assert "1 process(es), 4 device(s)" in text
    assert_close(values, on_one_device, 1e-12)


def test_two_processes_over_loopback(tmp_path, on_one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    arguments = [[f"--coordinator={address}", "--processes=2", f"--rank={rank}"] for rank in (0, 1)]
    results, text = run_workers(tmp_path, 1, arguments)
    assert "2 process(es), 2 device(s)" in text
    assert_close(results, [on_one_device] * 2, 1e-12)
