"""A latent model given its data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gaussjax._prediction import GaussianPrediction, NoTargets, Prediction
from gaussjax.latent._draws import Stretch
from gaussjax.latent._kriging import Kriging, draw_nodes
from gaussjax.latent._query import QueryLaw, sampled_prediction
from gaussjax.latent._targets import Request, TargetReader


class ConditionedModel:
    """What `Model.condition` returns. The parameters count as known.

    Under Gaussian noise its predictions are exact. Otherwise they come from Gibbs sampling.
    """

    def __init__(
        self,
        reader: TargetReader,
        nodes: Kriging | list[Stretch],
        key: PRNGKeyArray | None,
        num_draws: int,
    ):
        self._reader, self._nodes, self._key, self._num_draws = reader, nodes, key, num_draws

    def node_draws(self) -> dict[str, Float[Array, "draws nodes"]]:
        """Posterior draws of W, by field. Replicates and components follow one another."""
        if isinstance(self._nodes, Kriging):
            draws = draw_nodes(self._nodes, self._random_key, self._num_draws)
        else:
            draws = jnp.asarray(np.concatenate([stretch.nodes for stretch in self._nodes]))
        structure = self._reader.structure
        return {
            f.name: draws[:, nodes.start : nodes.stop]
            for f, nodes in zip(structure.fields, structure.nodes, strict=True)
        }

    def mixing_draws(self) -> dict[str, Float[Array, "draws m"]]:
        """Draws of V, jointly with `node_draws`, for each field and `"noise"` that has one."""
        if isinstance(self._nodes, Kriging):
            return {}
        by_noise = zip(
            self._reader.parameters.noises, *(s.mixing for s in self._nodes), strict=True
        )
        return {
            name: jnp.asarray(np.concatenate(parts))
            for name, *parts in by_noise
            if parts[0] is not None
        }

    @property
    def _random_key(self) -> PRNGKeyArray:
        return jax.random.key(0) if self._key is None else self._key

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
                Columns that have names are matched to the model's by name. A level of a random
                effect that the model has not seen gets its prior.
            covariates: their values at the new rows, if the model has any.
            part: `"fixed"` for the mean and the covariates alone, or the name of one field.
            include_noise: whether to predict new measurements of the response.
            groups: the group of each new row, or one for all.
            replicates: likewise. A dict by field name serves fields with replicates of their own.
            noise_basis: the new rows of the basis, if the noise is included and is `Varying`. A
                dict by parameter name serves several.
        """
        request = Request(at, covariates, part, include_noise, groups, replicates, noise_basis)
        query = self._reader(request)
        if not query.targets.count:
            return GaussianPrediction(NoTargets(), jnp.zeros(0), None, (0,))
        if not isinstance(self._nodes, Kriging):
            return sampled_prediction(self._nodes, query, self._random_key)
        law = QueryLaw(self._nodes, query, self._reader.structure)
        return GaussianPrediction(law, jnp.zeros(()), None, (query.targets.count,))
