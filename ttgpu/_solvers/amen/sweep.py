"""One sweep of AMEn: solve for each core in turn, truncate it, and enrich it with the residual.

A second train Z follows the residual. Each interface tests against the basis of X and that of Z
side by side, so one product gives the local residual, the enrichment and the next core of Z.
"""

from dataclasses import dataclass

from ..._backend.arrays import Array, concat, conj, inner, quotient, real, reshape, squared_norm
from ..._backend.linalg import qr, svd
from ..._backend.place import Place
from ..._backend.random import Gaussians
from ..._tensors.cores import Cores, absorb_left, mirrored, tall
from ..._tensors.truncation import rank_for
from .equations import Site
from .local import Diagonalised, Jacobi, LocalOperator, closed, solved_directly

# A core is cut at this fraction of its residual, which the sweep leaves anyway. Where the local
# solves struggle, most of what lies below the larger fraction is their error, and no rank of X.
_DROPPED, _DROPPED_IF_STRUGGLING = 0.02, 0.3
LOCAL_DROP = 0.03  # asked of the local solves; more is wasted while the other cores are wrong
_FEW_STEPS, _STRUGGLING = 8, 12  # steps of a local solve
_LARGEST_DIRECT = 1200  # unknowns of a local system


@dataclass(frozen=True)
class Sweep:
    """What one sweep achieved, by its own estimates."""

    residual: float  # the largest that a core was left with
    local_drop: float  # by what factor the local solves reduced their residuals
    fitted: float  # 2 Re⟨X, b⟩ − ⟨X, A X⟩
    rank: int  # before enrichment


@dataclass(frozen=True)
class _Bond:
    operator: Array  # (operator bond, rank of X, rank of X + rank of Z)
    rhs: Array  # (trains, rank of the right-hand side, rank of X + rank of Z)


class Sweeper:
    """Sweeps always run left to right; between them, everything is mirrored."""

    def __init__(
        self,
        sites: list[Site],
        cores: Cores,
        *,
        is_hermitian: bool,
        is_singular: bool,
        max_rank: int,
        enrichment: int,
        gaussians: Gaussians,
    ) -> None:
        self._place = place = Place.of(cores[0])
        self._sites, self._other_sites = sites, [site.mirrored() for site in reversed(sites)]
        self._cores, self._is_mirrored = list(cores), False
        self._is_hermitian, self._max_rank = is_hermitian, max_rank
        self._is_singular, self._enrichment = is_singular, enrichment
        self._needs_bases = not is_hermitian
        edges = 1 if sites[0].bonds else sites[0].blocks.shape[0]
        end = _Bond(place.ones(edges, 1, 2), place.ones(sites[0].rhs.shape[0], 1, 2))
        self._bonds = [end] * (len(sites) + 1)

        self._mirror()
        for k in range(len(sites) - 1):
            operator, rhs = self._local(k)
            rows = (operator.left.shape[2] - operator.left.shape[1]) * operator.blocks.shape[1]
            basis, upper = qr(tall(self._cores[k]))
            self._advance(k, operator, rhs, basis, upper, gaussians.draw(rows, enrichment))
        self._mirror()

    @property
    def cores(self) -> Cores:
        return mirrored(self._cores) if self._is_mirrored else list(self._cores)

    def sweep(self, steps: int, cut: float, is_closing: bool) -> Sweep:
        """Each local solve takes `steps`, and each truncation may add `cut` to the residual.

        A closing sweep adds nothing to the bases, and cuts nothing beyond that.
        """
        xp = self._place.xp
        visits = [self._visit(k, steps, cut, is_closing) for k in range(len(self._sites))]
        self._mirror()
        *norms, fitted, ranks = zip(*visits)
        after, asked, left_over = map(xp.stack, norms)
        return Sweep(
            residual=float(xp.max(after)) ** 0.5,
            local_drop=float(quotient(xp.sum(left_over), xp.sum(asked))) ** 0.5,
            fitted=float(fitted[-1]),
            rank=max(ranks),
        )

    def _visit(
        self, k: int, steps: int, cut: float, is_closing: bool
    ) -> tuple[Array, Array, Array, Array, int]:
        operator, rhs = self._local(k)
        core = self._cores[k]
        rank, size, following = core.shape
        self._place.require(
            8 * operator.blocks.shape[0] * rank * size * following,
            f"An AMEn sweep at rank {max(rank, following)}",
            "Lower max_rank",
        )
        rows, target = rank * size, closed(rhs, self._bonds[k + 1].rhs)
        residual = target - operator(core)
        before, asked = squared_norm(residual), squared_norm(residual[:rows, :following])

        tested = LocalOperator(
            operator.left[..., :rank], operator.blocks, operator.right[..., :following]
        )
        local = self._preconditioned(k, tested, steps)
        if steps >= _STRUGGLING and rows * following <= _LARGEST_DIRECT:
            shift = self._place.eps ** (0.7 if self._is_singular else 0.9)
            correction = solved_directly(tested, residual[:rows, :following], shift)
            left_over = asked * LOCAL_DROP**2  # Exact, and no evidence for more steps or fewer.
        else:
            correction, left_over = local.solve(
                residual[:rows, :following],
                steps,
                is_hermitian=self._is_hermitian,
                is_singular=self._is_singular,
            )
        x = tall(core) + correction

        if k == len(self._sites) - 1:
            self._cores[k] = reshape(x, *core.shape)
            residual = target - operator(x)
            fitted = real(inner(x, (target + residual)[:rows, :following]))
            return squared_norm(residual), asked, left_over, fitted, 1

        left, values, right = svd(x)
        dropped = _DROPPED_IF_STRUGGLING if steps >= _STRUGGLING else _DROPPED
        budget = cut**2 + (0.0 if is_closing else dropped**2) * before
        kept = rank_for(values**2 * local.gains(left, right), budget, self._max_rank)
        left, carry = left[:, :kept], values[:kept, None] * right[:kept, :]
        residual = target - operator(left @ carry)
        if not is_closing:
            left, upper = qr(concat([left, residual[:rows, following:]], axis=1))
            carry = upper[:, :kept] @ carry
        # A bond that kept all it had is still short of rank, so it grows geometrically.
        width = max(self._enrichment, kept // 2 if kept == following else 0)
        follower = concat([residual[rows:, following:], residual[rows:, :following]], axis=1)
        follower = follower[:, : min(width, follower.shape[1])]
        self._advance(k, operator, rhs, left, carry, follower)
        return squared_norm(residual), asked, left_over, None, kept

    def _preconditioned(self, k: int, operator: LocalOperator, steps: int) -> Jacobi:
        """Normal equations come whitened, so new bases pay only once the steps have become many."""
        self._needs_bases = self._needs_bases or steps > _FEW_STEPS
        if not self._needs_bases:
            return Jacobi(operator)
        local = Diagonalised(operator, self._sites[k].basis)
        self._sites[k].basis = self._other_sites[-1 - k].basis = local.block_basis
        return local

    def _local(self, k: int) -> tuple[LocalOperator, Array]:
        """The operator at core k, and the right-hand side with its right bond still open."""
        site, bond = self._sites[k], self._bonds[k]
        left, right = site.edges(bond.operator, self._bonds[k + 1].operator)
        trains, rank, _, following = site.rhs.shape
        rhs = bond.rhs.mT @ reshape(site.rhs, trains, rank, -1)
        return LocalOperator(left, site.blocks, right), reshape(rhs, trains, -1, following).mT

    def _advance(
        self,
        k: int,
        operator: LocalOperator,
        rhs: Array,
        basis: Array,
        carry: Array,
        follower: Array,
    ) -> None:
        """Fix core k as `basis`, pass `carry` on, and test the next bond with X and Z."""
        self._cores[k] = reshape(basis, *self._cores[k].shape[:2], -1)
        self._cores[k + 1] = absorb_left(carry, self._cores[k + 1])
        rows, tests = basis.shape[0], (conj(basis), conj(qr(follower)[0]))

        def tested(partial: Array) -> Array:
            return concat([partial[..., :rows] @ tests[0], partial[..., rows:] @ tests[1]], axis=2)

        edges = tested(operator.partial(basis))
        self._bonds[k + 1] = _Bond(self._sites[k].gathered(edges), tested(rhs))

    def _mirror(self) -> None:
        self._sites, self._other_sites = self._other_sites, self._sites
        self._cores, self._is_mirrored = mirrored(self._cores), not self._is_mirrored
        self._bonds.reverse()
