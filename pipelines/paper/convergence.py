"""Section 5.4: NPGA's decay, without and with a ridge, beside the theorem's bounds."""

import numpy as np
import pandas as pd

import mvdask

from . import reference
from .output import REFERENCE_LINE
from .study import RIDGE_SHARE

# mvdask's fixed step is shorter than 1/L by at most this factor.
STEP_MARGIN = 1.05
# Below this share of the optimum, an excess is rounding.
NOISE = 1e-11
CONVEX, FISTA, CONSTANT = "no ridge", "ridge", "ridge, constant momentum"


def run(study, output):
    mean, covariance = reference.moments(study.synthetic())
    largest = reference.spectral_norm(covariance)
    ridge = RIDGE_SHARE * largest
    cases = {CONVEX: (0.0, "fista"), FISTA: (ridge, "fista"), CONSTANT: (ridge, "constant")}
    traces = {
        name: _trace(mean, covariance, largest, *case, study.size.traced_iterations)
        for name, case in cases.items()
    }
    output.data("convergence", pd.concat(trace.assign(case=name) for name, trace in traces.items()))
    with output.figure("convergence", 2) as (left, right):
        convex, constant = traces[CONVEX], traces[CONSTANT]
        left.loglog(convex.iteration, convex.excess, label="objective's excess")
        left.loglog(convex.iteration, convex.residual, "C1", label="residual")
        left.loglog(convex.iteration, convex.bound, label="bound, C/(k + 1)²", **REFERENCE_LINE)
        left.set(title="Convex: no ridge", xlabel="iteration")
        for name, style in ((FISTA, "-"), (CONSTANT, "--")):
            trace, is_fista = traces[name], name == FISTA
            clear = trace[trace.excess > NOISE]
            label = "FISTA momentum" if is_fista else "constant momentum"
            right.semilogy(clear.iteration, clear.excess, f"C0{style}", label=label)
            right.semilogy(trace.iteration, trace.residual, f"C1{style}")
        right.semilogy(constant.iteration, constant.bound, label="linear bound", **REFERENCE_LINE)
        right.set(title="Strongly convex: γ = ‖Σ‖/1,000", xlabel="iteration", ylim=(1e-13, None))
        left.legend()
        right.legend()


def _trace(mean, covariance, largest, ridge, momentum, iterations):
    """Each iteration's residual, and its excess and the bound on it as shares of the optimum."""
    target = reference.target(mean)
    best = mvdask.solve(mean, covariance=covariance, ridge=ridge, target_mean=target)
    options = mvdask.SolverOptions.paper(
        momentum=momentum, max_iterations=iterations, residual_tolerance=1e-13
    )
    trace = mvdask.solve(
        mean, covariance=covariance, ridge=ridge, target_mean=target, solver=options
    ).convergence
    # NPGA starts at the feasible point nearest to equal weights, which is the shortest one.
    start = reference.optimum(mean, np.eye(len(mean)))
    distance = float(((start - best.weights) ** 2).sum())
    step, k = 1 / (2 * STEP_MARGIN * (largest + ridge)), trace.iteration
    if momentum == "fista":
        bound = 2 * distance / (step * (k + 1) ** 2)
    else:
        first = reference.variance(start, covariance, ridge) - best.variance + ridge * distance
        bound = first * (1 - np.sqrt(2 * ridge * step)) ** k
    excess = trace.variance / best.variance - 1
    return trace[["iteration", "residual"]].assign(excess=excess, bound=bound / best.variance)
