"""Plots of how a method came to its choice."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from faultbank.core.numerics import Array
from faultbank.identify.arx import Records, as_records
from faultbank.identify.frisch import fit_frisch, singularity_surface
from faultbank.reports.pages import colours, figure, plain
from faultbank.residuals.observer import CANDIDATE_POLES

_MOST_CURVES = 10


def plot_losses(curves: dict[str, Array]) -> Figure:
    made, [[axis]] = figure(1, 1, 2.8)
    best = sorted(curves.items(), key=lambda own: np.nanmin(own[1][:, 2]))[: _MOST_CURVES // 2]
    for (name, curve), colour in zip(best, colours(len(best)), strict=True):
        axis.plot(curve[1:, 0], curve[1:, 1], ":", c=colour, label=f"{name}, training")
        axis.plot(curve[1:, 0], curve[1:, 2], c=colour, label=f"{name}, validation")
    axis.set(xlabel="step", ylabel="loss")
    axis.legend(fontsize=9, frameon=False)
    return made


def plot_pole_cost(cost: Array, outputs: Sequence[str], poles: Array = CANDIDATE_POLES) -> Figure:
    """V(p) from `pole_cost`, with its minimum marked, for the outputs where it is lowest."""
    made, [[axis]] = figure(1, 1, 3.4)
    for output in np.argsort(cost.min(axis=0))[:_MOST_CURVES]:
        best = [int(cost[:, output].argmin())]
        axis.semilogy(
            poles, cost[:, output], marker="o", markevery=best, label=plain(outputs[output])
        )
    axis.set(xlabel="observer pole p", ylabel="V(p): healthy / faulty power")
    made.legend(loc="outside right upper", fontsize=9, frameon=False)
    return made


def plot_singularity_surfaces(inputs: Records, output: Records, order: int) -> Figure:
    """The Frisch surfaces around `order`, cut along the estimated mix of input noise variances.

    On data that fits the scheme, those of the true order and above meet at the true variances.
    """
    fit = fit_frisch(inputs, output, order)
    direction = fit.input_variance + 1e-6 * np.nanvar(np.vstack(as_records(inputs)), axis=0)
    made, [[axis]] = figure(1, 1, 3.4)
    for tried in range(max(order - 1, 1), order + 3):
        scale, variance = singularity_surface(inputs, output, tried, direction).T
        axis.plot(scale * direction[0], variance, label=f"order {tried}")
    axis.plot(fit.input_variance[0], fit.output_variance[0], "ko", fillstyle="none", label="chosen")
    axis.set(xlabel="noise variance of the first input", ylabel="noise variance of the output")
    axis.legend(fontsize=9, frameon=False)
    return made
