"""Hard matrices, and the product of an element list, written from the documented conventions."""

import numpy as np
from scipy.linalg import block_diag, expm
from scipy.stats import ortho_group, unitary_group


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def waveplate(kind, degrees):
    half = {"qwp": np.pi / 4, "hwp": np.pi / 2}[kind]
    turn = rotation(np.radians(degrees))
    return turn @ np.diag(np.exp([1j * half, -1j * half])) @ turn.T


def multiply(elements, modes, internal=1, splitter=None, plate=waveplate):
    """Multiply elements given as JSON."""
    if splitter is None:
        splitter = np.array([[1, 1j], [1j, 1]]) / np.sqrt(2)
    product = np.eye(modes, dtype=complex).reshape(-1, internal, modes)
    for element in elements:
        kind = element["kind"]
        if kind == "splitter":
            paths = [path - 1 for path in element["paths"]]
            product[paths] = np.einsum("ab,bij->aij", splitter, product[paths])
            continue
        rows = product[element["path"] - 1]
        if kind == "phase":
            rows *= np.exp(1j * element["radians"])
        elif kind == "internal":
            matrix = element["matrix"]
            rows[:] = (np.array(matrix["real"]) + 1j * np.array(matrix["imag"])) @ rows
        else:
            rows[:] = plate(kind, element["degrees"]) @ rows
    return product.reshape(modes, modes)


def hard_matrices(modes, seed=0):
    """Return named unitaries with the zeros and repeated singular values that break algorithms."""
    rng = np.random.default_rng(seed)

    def haar(size):
        return unitary_group.rvs(size, random_state=rng) if size > 1 else np.array([[1j]])

    identity, half = np.eye(modes), modes // 2
    noise = rng.normal(size=(modes, modes)) + 1j * rng.normal(size=(modes, modes))
    nudge = expm(1e-9 * (noise - noise.conj().T))
    pairs = block_diag(*[haar(2) for _ in range(half)], np.eye(modes % 2))
    balanced = np.kron(np.array([[1, 1j], [1j, 1]]) / np.sqrt(2), np.eye(half))
    sides = [block_diag(haar(half), haar(modes - half)) for _ in range(2)]
    return {
        "haar": haar(modes),
        "identity": identity,
        "minus identity": -identity,
        "phases": np.diag(np.exp(2j * np.pi * rng.random(modes))),
        "cycle": np.roll(identity, -1, axis=0),
        "permutation": rng.permutation(identity),
        "reversal": identity[::-1],
        "fourier": np.fft.fft(identity, norm="ortho"),
        "orthogonal": ortho_group.rvs(modes, random_state=rng),
        "block-diagonal": sides[0],
        "sparse": rng.permutation(identity) @ pairs @ rng.permutation(identity),
        "balanced": sides[0] @ block_diag(balanced, np.eye(modes % 2)) @ sides[1],
        "near identity": nudge,
        "near reversal": nudge[::-1],
    }
