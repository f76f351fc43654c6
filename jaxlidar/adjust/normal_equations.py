"""The normal equations of the adjustment, with the planes eliminated; in float64 on the host.

They are dense wherever many scans see one place, so they are never formed. Conjugate gradients need only
their products, which take a time that is linear in the points. The preconditioner has two levels: a
sparse factorisation with the planes held settles each scan, and a dense one of corrections that are
interpolated between a few scans bends the whole path. That coarse level also gives the covariances.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import SuperLU, splu

from jaxlidar.adjust.jacobians import Layout, PatchRows, patch_rows, prior_rows, term_rows
from jaxlidar.adjust.problem import Problem
from jaxlidar.adjust.sensor import DEVIATIONS
from jaxlidar.adjust.terms import Term
from jaxlidar.adjust.threads import each
from jaxlidar.host_poses import travelled

_MOST_NODES, _FEWEST_NODES, _SCANS_A_NODE = 300, 16, 8
_WEAK_STEP = 1e-3  # of the usual information of a step; the path may kink there
_RIDGE = 1e-6  # keeps a pose that no term reaches where it is
_TOLERANCE, _MOST_ITERATIONS = 0.02, 30
_BLOCKS_AT_ONCE = 8  # whose shares of a Hessian wait to be summed

_Operator = Callable[[np.ndarray], np.ndarray]


class NormalEquations:
    """Those of a problem at its present values.

    Args:
      problem: the problem.
      narrowing: from 1, where the terms' kernels are as wide as their reach, down to 0.

    Attributes:
      layout: of the unknowns.
      blocks: the rows of the patches.
      gradient: of the objective.
      misfit: the patches' chi-squared.
    """

    def __init__(self, problem: Problem, narrowing: float = 0.0) -> None:
        self._problem, self.layout = problem, Layout.of(problem)
        self.blocks = each(functools.partial(patch_rows, problem, self.layout), problem.patches)
        size, rows = self.layout.size, [prior_rows(problem, self.layout, n) for n in problem.priors]
        for term in (term for term in problem.terms if len(term.scans)):
            widths = np.maximum(term.kernel, term.reach * narrowing)
            rows.append(term_rows(problem, self.layout, term, widths))
        self._sparse = sum((j.T @ j for j, _ in rows), _RIDGE * sparse.eye_array(size)).tocsr()
        rows += [block[:2] for block in self.blocks]
        self.gradient = sum((j.T @ residuals for j, residuals in rows), np.zeros(size))
        self.misfit = float(sum(block.residuals @ block.residuals for block in self.blocks))

    def step(self) -> np.ndarray:
        """The Gauss-Newton step."""
        if not self.blocks:
            return self._fine.solve(-self.gradient)
        spread, factor = self._interpolation, self._coarse

        def product(x: np.ndarray) -> np.ndarray:
            parts = each(lambda b: b.jacobian.T @ b.unabsorbed(b.jacobian @ x), self.blocks)
            return sum(parts, self._sparse @ x)

        def approximate(x: np.ndarray) -> np.ndarray:
            coarse = linalg.cho_solve(factor, spread.T @ x, check_finite=False)
            return self._fine.solve(x) + spread @ coarse

        return _conjugate_gradients(product, approximate, -self.gradient)

    def position_covariances(self) -> np.ndarray:
        """(N, 3, 3) of each scan's position, in its own axes."""
        groups = self._problem.groups
        rows = 6 * np.arange(self.layout.groups)[:, None] + np.arange(3)
        found = self._coarse_covariances(rows) if self.blocks else self._exact_covariances(rows)
        return found[groups] * (groups >= 0)[:, None, None]

    def responses(self, name: str | np.ndarray) -> np.ndarray:
        """The columns of the covariance that belong to a shared unknown, or that have these numbers."""
        spread = self._interpolation
        columns = self.layout.shared[name] if isinstance(name, str) else name
        return spread @ linalg.cho_solve(
            self._coarse, spread[columns].toarray().T, check_finite=False
        )

    def influence(self, term: Term) -> tuple[np.ndarray, np.ndarray]:
        """The whitened residuals that a step leaves of one of the problem's terms, and their hat matrix."""
        rows, residuals = term_rows(self._problem, self.layout, term, term.kernel)
        if self.blocks:
            coarse = (rows @ self._interpolation).toarray()
            hat = coarse @ linalg.cho_solve(self._coarse, coarse.T, check_finite=False)
        else:
            hat = rows @ self._fine.solve(rows.T.toarray("F"))
        return residuals + rows @ self.step(), hat

    def extended(self, columns: Sequence[sparse.csr_array]) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian and gradient of further unknowns, with all others following them.

        `columns` are the derivatives by them of each block's residuals.
        """
        spread = self._interpolation

        def of_block(pair: tuple[PatchRows, sparse.csr_array]) -> np.ndarray:
            block, own = pair
            absorbed = (block.planes.T @ own).T
            mixed = own.T @ block.jacobian - absorbed @ (block.planes.T @ block.jacobian)
            square = own.T @ own - absorbed @ absorbed.T
            return np.column_stack(
                [own.T @ block.residuals, square.toarray(), (mixed @ spread).toarray()]
            )

        sums = np.sum(each(of_block, list(zip(self.blocks, columns, strict=True))), axis=0)
        gradient, square, mixed = np.hsplit(sums, [1, 1 + len(sums)])
        following = linalg.cho_solve(self._coarse, mixed.T).T
        return square - following @ mixed.T, gradient[:, 0] - following @ (spread.T @ self.gradient)

    def _exact_covariances(self, rows: np.ndarray) -> np.ndarray:
        """With no patches, the sparse factorisation gives those of the nodes. Others lie between."""
        free = np.flatnonzero(self._problem.groups >= 0)
        nodes = np.arange(len(rows))
        if len(free) == len(rows) > _MOST_NODES:
            nodes = np.searchsorted(free, self._nodes(free))
        units, found = sparse.eye_array(self.layout.size, format="csc"), []
        for some in np.array_split(rows[nodes], len(nodes) // 16 + 1):
            columns = self._fine.solve(units[:, some.ravel()].toarray("F"))[some]
            found.append(np.einsum("kikj->kij", columns.reshape(len(some), 3, -1, 3)))
        entries = np.concatenate(found).reshape(-1, 9).T
        return np.column_stack([np.interp(range(len(rows)), nodes, e) for e in entries]).reshape(
            -1, 3, 3
        )

    def _coarse_covariances(self, rows: np.ndarray) -> np.ndarray:
        spread, found = self._interpolation, []
        covariance = linalg.cho_solve(self._coarse, np.eye(spread.shape[1]), check_finite=False)
        for some in np.array_split(rows, len(rows) // 512 + 1):
            own, shape = spread[some.ravel()], (len(some), 3, -1)
            found.append((own @ covariance).reshape(shape) @ own.toarray().reshape(shape).mT)
        if spread.shape[1] == spread.shape[0]:
            return np.concatenate(found)
        held = self._held[: 6 * len(rows), : 6 * len(rows)].tobsr((6, 6))  # between the nodes
        is_diagonal = held.indices == np.repeat(np.arange(len(rows)), np.diff(held.indptr))
        return np.concatenate(found) + np.linalg.inv(held.data[is_diagonal])[:, :3, :3]

    @functools.cached_property
    def _held(self) -> sparse.csr_array:
        """The Hessian with the planes held."""
        held = self._sparse
        for first in range(0, len(self.blocks), _BLOCKS_AT_ONCE):
            some = self.blocks[first : first + _BLOCKS_AT_ONCE]
            squares = each(lambda block: (block.jacobian.T @ block.jacobian).tocoo(), some)
            values, *places = map(
                np.concatenate, zip(*((own.data, *own.coords) for own in squares), strict=True)
            )
            held = held + sparse.csr_array((values, places), held.shape)
        return held

    @functools.cached_property
    def _fine(self) -> SuperLU:
        order = "MMD_AT_PLUS_A" if self.blocks else "COLAMD"  # 55 laps fill in a third as much
        return splu(self._held.T, order, diag_pivot_thresh=0, options={"SymmetricMode": True})

    @functools.cached_property
    def _coarse(self) -> tuple[np.ndarray, bool]:
        spread = self._interpolation

        def absorbed(block: PatchRows) -> tuple[np.ndarray, np.ndarray]:
            coupling = (block.planes.T @ block.jacobian).tocsr() @ spread
            used = np.flatnonzero(np.bincount(coupling.indices))
            dense = coupling[:, used].toarray()
            return used, dense.T @ dense

        hessian = (spread.T @ self._held @ spread).toarray()
        hessian += np.diag(_RIDGE + 1e-13 * hessian.diagonal())  # what rounding may take away
        for first in range(0, len(self.blocks), _BLOCKS_AT_ONCE):
            for used, square in each(absorbed, self.blocks[first : first + _BLOCKS_AT_ONCE]):
                hessian[np.ix_(used, used)] -= square
        return linalg.cho_factor(hessian, check_finite=False)

    @functools.cached_property
    def _interpolation(self) -> sparse.csr_array:
        """All unknowns from the coarse ones: the corrections of the nodes, and what all scans share."""
        layout, problem = self.layout, self._problem
        free, count = np.flatnonzero(problem.groups >= 0), len(problem.poses)
        if layout.groups <= _FEWEST_NODES or len(free) != layout.groups:
            return sparse.eye_array(layout.size, format="csr")
        nodes = self._nodes(free)
        after = np.searchsorted(nodes, free).clip(1)
        along = travelled(problem.poses) + 1e-6 * np.arange(count)
        share = (along[free] - along[nodes[after - 1]]) / np.diff(along[nodes])[after - 1]
        ends = np.column_stack([after - 1, after])
        blocks = _adjoints(np.linalg.inv(problem.poses[free])[:, None] @ problem.poses[nodes[ends]])
        blocks *= np.column_stack([1 - share, share])[..., None, None]
        poses = sparse.bsr_array(
            (blocks.reshape(-1, 6, 6), ends.ravel(), 2 * np.arange(len(free) + 1))
        )
        common = (own for name, own in layout.shared.items() if name not in DEVIATIONS)
        few = [column - 6 * len(free) for own in common for column in own]
        shared = sparse.eye_array(layout.size - 6 * len(free), format="csc")[:, few]
        spread = sparse.block_diag([poses, shared], "csr")
        spread.eliminate_zeros()
        return spread

    def _nodes(self, free: np.ndarray) -> np.ndarray:
        """Scans evenly along the path, and those on either side of a held scan or a weak step."""
        problem, wanted = self._problem, _MOST_NODES
        if self.blocks:
            wanted = int(np.clip(len(free) / _SCANS_A_NODE, _FEWEST_NODES, _MOST_NODES))
        along = travelled(problem.poses)[free] + 1e-6 * free
        even = np.searchsorted(along, np.linspace(along[0], along[-1], wanted))
        ties = (
            np.abs(self._sparse.diagonal(6)[: 6 * len(free) - 6]).reshape(-1, 6)[:, :3].sum(axis=1)
        )
        weak = np.flatnonzero((ties <= _WEAK_STEP * np.median(ties)) | (np.diff(free) > 1))
        weak = weak[:: len(weak) // wanted + 1]
        return free[np.unique([*even, *weak, *(weak + 1)])]


def _conjugate_gradients(
    product: _Operator, approximate: _Operator, right: np.ndarray
) -> np.ndarray:
    """It ends by the preconditioned residual, since the plain one mixes metres with radians."""
    x, left = np.zeros(len(right)), right
    direction = approximate(left)
    first = size = left @ direction
    for _ in range(_MOST_ITERATIONS):
        if size <= _TOLERANCE**2 * first:
            break
        pushed = product(direction)
        length = size / (direction @ pushed)
        x, left = x + length * direction, left - length * pushed
        eased = approximate(left)
        size, last = left @ eased, size
        direction = eased + size / last * direction
    return x


def _adjoints(poses: np.ndarray) -> np.ndarray:
    """The matrices that take a twist from a pose's source frame to its target frame."""
    rotations, found = poses[..., :3, :3], np.zeros((*poses.shape[:-2], 6, 6))
    found[..., :3, :3] = found[..., 3:, 3:] = rotations
    found[..., :3, 3:] = np.cross(np.eye(3), poses[..., None, :3, 3]) @ rotations
    return found
