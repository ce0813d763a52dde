"""A bench whose fibres scramble the polarization, with plates before its second input."""

from lab_driver import bench

PLATES = {"qh": ("qwp", "hwp"), "qhq": ("qwp", "hwp", "qwp")}


def scrambled_bench(plates, seed, **simulation):
    names = [f"{kind}{place}" for place, kind in enumerate(PLATES[plates], 1)]
    return bench.simulated_bench(
        2,
        rotators={name: {"driver": "simulated", "plate": name[:3]} for name in names},
        polarization={"internal_modes": 1, "inputs": [{}, {"plates": names}]},
        simulation={"seed": seed, "unitary": "fourier:2", "scrambled_polarization": True}
        | {"plate_zero_error_deg": 20.0, "retardance_error": 0.01}
        | simulation,
    )


def visibility_lost(plates, seed, folder, **simulation):
    """Return how far the true visibility is below its best, before and after optimizing.

    Two plates cannot reach every state, so their best is sought by brute force.
    """
    with bench.Bench(scrambled_bench(plates, seed, **simulation)) as lab:
        hidden, names = lab.table.plates, list(lab.config.rotators)

        def visibility():
            return lab.table.gamma * abs(hidden.prepared(0).conj() @ hidden.prepared(1)) ** 2

        before = visibility()
        bench.hom(lab, folder, optimize=names, points=11, singles=False)
        after, best = visibility(), lab.table.gamma
        if plates == "qh":
            from scipy.optimize import brute

            def negative(angles):
                hidden.angles_deg.update(zip(names, angles, strict=True))
                return -visibility()

            best = -brute(negative, [(0, 180)] * 2, Ns=30, full_output=True)[1]
    return best - before, best - after
