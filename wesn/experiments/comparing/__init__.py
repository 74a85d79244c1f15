"""Finished runs side by side: accuracy against traffic and battery life. None of it needs torch."""

from wesn.experiments.comparing.comparison import compare, draw_frontier

__all__ = ["compare", "draw_frontier"]
