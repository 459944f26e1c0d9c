"""The power of a test, with the replications shared among all the devices of all processes.

Run it as it is for one process. For several, start it once on each host with --coordinator,
--processes and --rank; under Slurm or Open MPI, --auto finds them.
"""

import argparse

import jax

import xiarray as xa


def pvalue(x, y, axis):
    return xa.independence_test(x, y, statistic="chatterjee", axis=axis).pvalue


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--auto", action="store_true", help="ask the cluster's scheduler")
    parser.add_argument("--coordinator", help="address:port that rank 0 listens on")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--rank", type=int)
    parser.add_argument("--replications", type=int, default=10_000)
    arguments = parser.parse_args()
    if arguments.auto:
        jax.distributed.initialize()
    elif arguments.coordinator:
        jax.distributed.initialize(
            arguments.coordinator,
            arguments.processes,
            arguments.rank,
            coordinator_bind_address=arguments.coordinator,  # The default is every interface.
            cluster_detection_method="deactivate",
        )
    jax.config.update("jax_enable_x64", True)

    sampler, key = xa.simulate.bivariate_normal(0.4), jax.random.key(0)
    result = xa.simulate.monte_carlo(pvalue, sampler, 100, arguments.replications, rng=key)
    if jax.process_index() == 0:
        print(f"{jax.process_count()} process(es), {jax.device_count()} device(s)")
        print(f"power at 5%: {(result.values <= 0.05).mean():.4f}")
    return result


if __name__ == "__main__":
    main()
