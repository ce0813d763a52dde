from lab_driver.bench import simulated_bench

QUICK = {"repetitions": 2, "points": 11}


def quick_bench(modes=3, *, measurement=None, analysis=None, **sections):
    """A simulated bench with short scans and no bootstrap."""
    return simulated_bench(
        modes,
        measurement=QUICK | (measurement or {}),
        analysis={"bootstrap": 0} | (analysis or {}),
        **sections,
    )
