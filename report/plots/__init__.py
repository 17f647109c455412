"""Plots, with matplotlib, which is imported only when one is drawn."""

from .fits import plot_fit, plot_forecast
from .sheets import check_plot_path, save_plot

__all__ = ["check_plot_path", "plot_fit", "plot_forecast", "save_plot"]
