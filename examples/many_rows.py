"""Measure and test on more rows than one machine holds, with Dask.

Run it as it is for a small cluster on this machine, or give it --scheduler tcp://host:8786.
"""

import argparse
import math

import dask.array as da
from dask.distributed import Client, LocalCluster

import xiarray as xa

CORRELATION = 0.7


def local_cluster():
    # Dask has no authentication, so nothing may listen beyond this machine.
    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="1GB",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
    )


def normal_pairs(rows, chunk):
    """No row exists until a worker needs it. Columns from `dd.read_parquet` do as well."""
    x, noise = (da.random.default_rng(seed).normal(size=rows, chunks=chunk) for seed in (0, 1))
    return x, CORRELATION * x + math.sqrt(1 - CORRELATION**2) * noise


def measure(client, x, y):
    print(f"{x.size:,} rows on {client.scheduler.address}")
    print(f"population   {xa.theory.gaussian_xi(CORRELATION):.5f}")
    print(f"xi_debiased  {float(xa.xi_debiased(x, y, method='binned')):.5f}")
    statistic, log_p = xa.independence_test(x, y, log=True)
    print(f"xi_plus      {float(statistic):.5f}")
    print(f"log p        {float(log_p):.3g}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scheduler", help="the address of a running scheduler")
    parser.add_argument("--rows", type=float, default=2e7)
    parser.add_argument("--chunk", type=float, default=4e6, help="rows in each chunk")
    arguments = parser.parse_args()
    x, y = normal_pairs(int(arguments.rows), int(arguments.chunk))
    if arguments.scheduler:
        with Client(arguments.scheduler) as client:
            measure(client, x, y)
    else:
        with local_cluster() as cluster, Client(cluster) as client:
            measure(client, x, y)


if __name__ == "__main__":
    main()
