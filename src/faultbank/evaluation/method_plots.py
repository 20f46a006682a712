"""The public path of two plots that live with the reports."""

from faultbank.reports.method_plots import plot_pole_cost, plot_singularity_surfaces

__all__ = ["plot_pole_cost", "plot_singularity_surfaces"]
