"""A latent model given its data."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from gaussjax._prediction import GaussianPrediction, Prediction
from gaussjax.latent._kriging import Kriging, TargetLaw
from gaussjax.latent._targets import Request, TargetReader


class ConditionedModel:
    """What `Model.condition` returns. The parameters count as known."""

    def __init__(self, reader: TargetReader, nodes: Kriging):
        self._reader, self._nodes = reader, nodes

    def predict(
        self,
        at: Any = None,
        covariates: ArrayLike | None = None,
        *,
        part: str | None = None,
        include_noise: bool = False,
        groups: Any = None,
        replicates: Any = None,
        noise_basis: Any = None,
    ) -> Prediction:
        """The law of the linear predictor at new rows, or of a part of it.

        Args:
            at: each field's `at` for the new rows, by name. For a model from a formula, a data
                frame. By default the model's own rows, which smooths the data and fills their gaps.
            covariates: their values at the new rows, if the model has any.
            part: `"fixed"` for the mean and the covariates alone, or the name of one field.
            include_noise: whether to predict new measurements of the response.
            groups: the group of each new row, or one for all.
            replicates: likewise. A dict by field name serves fields with replicates of their own.
            noise_basis: the new rows of the basis, if the noise is included and is `Varying`. A
                dict by parameter name serves several.
        """
        request = Request(at, covariates, part, include_noise, groups, replicates, noise_basis)
        targets, pattern = self._reader(request)
        law = TargetLaw(self._nodes, targets, pattern, self._reader.structure.precision)
        return GaussianPrediction(law, jnp.zeros(()), None, (targets.count,))
