from numpyro.distributions.constraints import positive

import gaussjax as gj
from gaussjax import kernels


def cauchy(lag, scale):
    return 1 / (1 + (lag / scale) ** 2)


kernel = kernels.Custom(cauchy, {"scale": 2.0}, {"scale": positive})

class Cauchy(kernels.Stationary):
    scale: float = gj.parameter(positive, default=1.0)
    sigma: float = gj.parameter(positive, amplitude=True)

    def autocovariance(self, lag):
        return self.sigma**2 * cauchy(lag, self.scale)
