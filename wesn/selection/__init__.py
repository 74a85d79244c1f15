"""Choosing the few sensors that serve a GEVD problem best. Arrays and tensors are both accepted."""

from wesn.selection.information import rank_by_information
from wesn.selection.pool import candidate_pool, clashing_pairs
from wesn.selection.search import METHODS, Selection, select_groups

__all__ = ["METHODS", "Selection", "candidate_pool", "clashing_pairs", "rank_by_information", "select_groups"]
