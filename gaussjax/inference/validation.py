"""Splits for `gj.cross_validate`, and the scores that it reports."""

from gaussjax.inference._validation.scores import Scores, normal_scores, sample_scores
from gaussjax.inference._validation.splits import (
    Split,
    k_fold,
    leave_one_out,
    leave_share_out,
    time_series,
)

__all__ = [
    "Scores",
    "Split",
    "k_fold",
    "leave_one_out",
    "leave_share_out",
    "normal_scores",
    "sample_scores",
    "time_series",
]
