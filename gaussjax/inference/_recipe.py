"""How a result was made, so that it can be made again on other data."""

import dataclasses
import pickle
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeVar

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    # "fit", "hmc" or "sgld".
    function: str = "fit"
    arguments: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    # Arguments, such as an optimiser, that a file or a pickle could not hold.
    lost: tuple[str, ...] = ()

    def without(self, is_lost: Callable[[Any], bool]) -> Self:
        lost = tuple(name for name, value in self.arguments.items() if is_lost(value))
        kept = {name: value for name, value in self.arguments.items() if name not in lost}
        return dataclasses.replace(self, arguments=kept, lost=self.lost + lost)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.without(lambda value: not can_pickle(value)))

    def __deepcopy__(self, memo: dict) -> Self:
        return self


def can_pickle(value: Any) -> bool:
    """Optax's optimisers are closures, which cannot."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def as_a_step(function: Callable[..., Result], *args: Any, **kwargs: Any) -> Result:
    """A fit inside a larger call, which reports its warnings, and which Ctrl-C ends as a whole."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = function(*args, **kwargs, progress=False)
    if getattr(result, "_is_interrupted", False):
        raise KeyboardInterrupt
    return result
