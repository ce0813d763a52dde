"""Hand a characterization to Perceval. Needs ``pip install perceval-quandela``."""

import perceval as pcvl

from lab_driver import bench, formats, multiphoton

run = bench.demo(3).run
result = formats.load_result(run)

# Perceval's matrices are U[output, input] too, and its indistinguishability is our γ.
noise = pcvl.NoiseModel(indistinguishability=result.gamma.value)
processor = pcvl.Processor("SLOS", pcvl.Unitary(pcvl.Matrix(result.unitary)), noise=noise)
processor.min_detected_photons_filter(3)
processor.with_input(pcvl.BasicState([1, 1, 1]))
theirs = {tuple(state): p for state, p in processor.probs(precision=0)["results"].items()}

ours = multiphoton.predict(result, [0, 1, 2])
for outcome, value in ours.probabilities.items():
    print(outcome, f"Perceval {theirs[outcome]:.5f}, ours {value:.5f} ± {ours.sigma[outcome]:.5f}")
