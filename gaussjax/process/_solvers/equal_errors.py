"""Any solver, for observations whose known errors are all equal. These just add to the noise."""

from jaxtyping import Array, Float

from gaussjax._core.eager import array_module, local
from gaussjax._core.module import AnyArray
from gaussjax.kernels import Kernel
from gaussjax.linalg._factor import Factor
from gaussjax.linalg._indexing import same_rank
from gaussjax.process._covariance import nugget
from gaussjax.process._solvers.base import Solver
from gaussjax.process._solvers.wrapper import Wrapper


class WithEqualErrors(Wrapper):
    inner: Solver
    variance: Float[AnyArray, ""]

    @property
    def name(self) -> str:
        return self.inner.name

    def padded(self, size: int) -> tuple[Solver, int]:
        inner, size = self.inner.padded(size)
        return WithEqualErrors(inner, self.variance), size

    def factorise(self, kernel: Kernel, noise: Array | None) -> Factor:
        return self.inner.factorise(kernel, in_quadrature(noise, self.variance))

    def whiten(self, kernel: Kernel, noise: Array | None, row: Array) -> Array:
        return self.inner.whiten(kernel, in_quadrature(noise, self.variance), row)


def in_quadrature(noise: Array | None, variance: AnyArray | None) -> Array | None:
    """With a derivative of zero where both are zero."""
    if variance is None:
        return noise
    xp, (variance, own) = array_module(), same_rank(local(variance), nugget(noise))
    total = variance + own
    return xp.asarray(xp.where(total > 0, xp.sqrt(xp.where(total > 0, total, 1)), 0))
