"""The systems of the paper's section 4, and a sparse network.

`noise` is the standard deviation of the measurement noise. For the three linear systems of the paper it is
absolute, as there. For the others it is a share of the signal's standard deviation.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import convolve1d
from scipy.spatial.transform import Rotation

from linocs_ssm.data.options import check_amount, check_count
from linocs_ssm.data.trials import Array


@dataclass(frozen=True)
class System:
    """A recording `y`, the signal `x` under its noise, both (T, D), and the dynamics that made them.

    Examples
    --------
    >>> from linocs_ssm import synthetic
    >>> system = synthetic.rotation(100, noise=0)
    >>> bool((system.y == system.x).all())
    True
    """

    y: Array
    x: Array
    A: Array  # (D, D); (states, D, D) if switching; (T - 1, D, D) if it varies by step
    b: Array
    states: Array | None = None  # (T,): states[t] leads to x[t]
    basis: Array | None = None  # (J, D, D), of unit Frobenius norm
    coefficients: Array | None = None  # (T - 1, J)


def rotation(
    n_rows: int = 500, *, noise: float = 0.3, angle: float = 0.2, random_state: Any = None
) -> System:
    """A rotation in the plane by `angle` radians a step, with a random offset and start.

    Returns
    -------
    System
        `y` is (n_rows, 2), and `A` is (2, 2). `noise` is in the units of `y`.

    Examples
    --------
    >>> from linocs_ssm import synthetic
    >>> synthetic.rotation(100, angle=0.5).A.round(2)
    array([[ 0.88, -0.48],
           [ 0.48,  0.88]])
    """
    rng = _generator(n_rows, noise, random_state)
    A, b = Rotation.from_rotvec([0, 0, angle]).as_matrix()[:2, :2], rng.uniform(size=2)
    x = _run(A, b, rng.uniform(size=2), n_rows)
    return System(rng.normal(x, noise), x, A, b)


def structured_noise(
    n_rows: int = 501, *, noise: float = 0.5, angle: float = 0.2, random_state: Any = None
) -> System:
    """The rotation, with `noise * sin(3 t)` added to both channels.

    Returns
    -------
    System
        As for `rotation`.

    Examples
    --------
    >>> from linocs_ssm import synthetic
    >>> system = synthetic.structured_noise(100)
    >>> print(abs(system.y - system.x).max().round(2))
    0.5
    """
    system = rotation(n_rows, noise=noise, angle=angle, random_state=random_state)
    return replace(system, y=system.x + noise * np.sin(3 * np.arange(1, n_rows + 1))[:, None])


def cylinder(
    n_rows: int = 500, *, noise: float = 0.4, angle: float = 0.2, random_state: Any = None
) -> System:
    """A helix: the rotation, and a third channel that climbs steadily.

    Returns
    -------
    System
        `y` is (n_rows, 3), and `A` is (3, 3). `noise` is in the units of `y`.

    Examples
    --------
    >>> from linocs_ssm import synthetic
    >>> synthetic.cylinder(100).y.shape
    (100, 3)
    """
    rng = _generator(n_rows, noise, random_state)
    A, b = Rotation.from_rotvec([0, 0, angle]).as_matrix(), np.append(rng.uniform(size=2), 0.02)
    x = _run(A, b, rng.uniform(size=3), n_rows)
    return System(rng.normal(x, noise), x, A, b)


def switching(
    n_rows: int = 3000, *, noise: float = 0.3, dwell: int = 100, random_state: Any = None
) -> System:
    """Three rotations in space, each about its own axis and centre, taking turns of about `dwell` rows.

    Returns
    -------
    System
        `y` is (n_rows, 3), `A` is (3, 3, 3) by state, and `states` is (n_rows,).
        `noise` is a share of the signal's standard deviation.

    Examples
    --------
    >>> from linocs_ssm import synthetic
    >>> synthetic.switching(300, dwell=50, random_state=0).states[::60]
    array([0, 1, 1, 2, 1])
    """
    rng = _generator(n_rows, noise, random_state)
    A, axes = _three_rotations(rng)
    b = np.einsum("kij,kj->ki", np.eye(3) - A, rng.uniform(size=(3, 3)))
    states = _turns(rng, n_rows, dwell)
    x = _run(A[states[1:]], b[states[1:]], 2 * axes.sum(0), n_rows)
    return System(rng.normal(x, noise * _size(x)), x, A, b, states=states)


def pseudo_switching(
    n_rows: int = 1000, *, noise: float = 0.3, dwell: int = 100, overlap: int = 20, random_state: Any = None
) -> System:
    """Three rotations that hand over gradually, two being active together for `overlap` rows.

    Returns
    -------
    System
        `y` is (n_rows, 3), and `A` is (n_rows - 1, 3, 3), with its `basis` and `coefficients`.
        `noise` is a share of the signal's standard deviation.

    Examples
    --------
    >>> from linocs_ssm import synthetic
    >>> synthetic.pseudo_switching(300).coefficients.shape
    (299, 3)
    """
    rng = _generator(n_rows, noise, random_state)
    check_count("overlap", overlap)
    rotations, axes = _three_rotations(rng)
    active = np.eye(3)[_turns(rng, n_rows - 1, dwell)]
    shares = convolve1d(active, np.full(overlap, 1 / overlap), axis=0, mode="nearest")
    # A mixture of rotations shrinks, so scale it to keep volumes.
    shares *= np.linalg.det(np.tensordot(shares, rotations, 1))[:, None] ** (-1 / 3)
    A, b = np.tensordot(shares, rotations, 1), np.zeros((n_rows - 1, 3))
    x = _run(A, b, axes.sum(0), n_rows)
    basis, coefficients = rotations / np.sqrt(3), shares * np.sqrt(3)
    return System(rng.normal(x, noise * _size(x)), x, A, b, basis=basis, coefficients=coefficients)


def lorenz(n_rows: int = 900, *, noise: float = 0.0, dt: float = 0.1 / 9, random_state: Any = None) -> System:
    """Euler steps of the Lorenz equations. `A` is one of the many ways to write them as x' = A[t] x.

    Returns
    -------
    System
        `y` is (n_rows, 3), and `A` is (n_rows - 1, 3, 3).
        `noise` is a share of the signal's standard deviation.

    Examples
    --------
    >>> from linocs_ssm import synthetic
    >>> system = synthetic.lorenz(100)
    >>> bool((system.A[7] @ system.x[7] == system.x[8]).all())
    True
    """
    rng = _generator(n_rows, noise, random_state)
    x, A = np.empty((n_rows, 3)), np.empty((n_rows - 1, 3, 3))
    x[0] = 0, 1, 1.05
    for t in range(n_rows - 1):
        A[t] = np.eye(3) + dt * np.array([[-10, 10, 0], [28, -1, -x[t, 0]], [0, x[t, 0], -8 / 3]])
        x[t + 1] = A[t] @ x[t]
    return System(rng.normal(x, noise * _size(x)), x, A, np.zeros((n_rows - 1, 3)))


def sparse_network(
    n_rows: int = 5000,
    *,
    n_channels: int = 20,
    n_edges: int | None = None,
    noise: float = 0.3,
    random_state: Any = None,
) -> System:
    """A stable network driven by white noise, with two edges a channel unless `n_edges` says otherwise.

    Returns
    -------
    System
        `y` is (n_rows, n_channels), and `A[i, j]` is the effect of channel j on channel i.
        `noise` is a share of each channel's standard deviation.

    Examples
    --------
    >>> from linocs_ssm import synthetic
    >>> A = synthetic.sparse_network(100, n_channels=5, n_edges=3).A
    >>> print((A != 0).sum() - 5)  # besides each channel's effect on itself
    3
    """
    rng = _generator(n_rows, noise, random_state)
    check_count("n_channels", n_channels)
    check_count("n_edges", n_edges, least=0, also=[None])
    pairs = rng.permutation(np.argwhere(~np.eye(n_channels, dtype=bool)))
    targets, sources = pairs[: 2 * n_channels if n_edges is None else n_edges].T
    A = 0.75 * np.eye(n_channels)
    A[targets, sources] = rng.uniform(0.12, 0.3, len(targets)) * np.sign(rng.normal(size=len(targets)))
    A *= min(1, 0.96 / abs(np.linalg.eigvals(A)).max())
    warm_up = 150
    kicks = rng.normal(size=(n_rows + warm_up - 1, n_channels))
    x = _run(A, kicks, np.zeros(n_channels), n_rows + warm_up)[warm_up:]
    return System(rng.normal(x, noise * x.std(0)), x, A, np.zeros(n_channels))


def _generator(n_rows: int, noise: float, random_state: Any) -> np.random.Generator:
    check_count("n_rows", n_rows, least=2)
    check_amount("noise", noise)
    return np.random.default_rng(random_state)


def _run(A: Array, b: Array, start: Array, n_rows: int) -> Array:
    x = np.tile(start, (n_rows, 1))
    for t in range(n_rows - 1):
        x[t + 1] = (A if A.ndim == 2 else A[t]) @ x[t] + (b if b.ndim == 1 else b[t])
    return x


def _three_rotations(rng: np.random.Generator) -> tuple[Array, Array]:
    axes = Rotation.from_quat(rng.normal(size=4)).as_matrix()
    return Rotation.from_rotvec(axes * np.array([[0.3], [0.42], [0.55]])).as_matrix(), axes


def _turns(rng: np.random.Generator, n_rows: int, dwell: int) -> Array:
    """States 0, 1 and 2 once each, then in random order with no state following itself."""
    check_count("dwell", dwell, least=2)
    count = 2 * n_rows // dwell + 3
    order = np.cumsum(np.r_[0, 1, 1, rng.integers(1, 3, count - 3)]) % 3
    return np.repeat(order, np.ceil(dwell * rng.uniform(0.65, 1.35, count)).astype(int))[:n_rows]


def _size(x: Array) -> float:
    return float(np.std(x - x.mean(0)))
