"""Plots, with matplotlib, which is imported only when one is drawn."""

from .sheets import check_plot_path, save_plot

__all__ = ["check_plot_path", "save_plot"]
