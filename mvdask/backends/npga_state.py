"""NPGA's whole state is one float64 buffer: SCALARS numbers, then VECTORS rows of n.

So an iteration is one product and one kernel, and a look at the state is one copy.
Q is the covariance without its ridge. The objective is x'Qx + Σ ridge·x² + linear'x.
"""

# Scalars that the host sets.
BUDGET = 0
TARGET = 1
HAS_TARGET = 2
BACKTRACKS = 3  # Whether a step that is too long is rejected.
SHRINK = 4  # LIPSCHITZ is multiplied by this after an accepted step.
RESTARTS = 5
FIXED_MOMENTUM = 6  # Negative for FISTA's sequence.
# Scalars that the kernel keeps.
LIPSCHITZ = 7  # One over the step.
THETA = 8  # FISTA's t.
BUDGET_PRICE = 9  # The last projection's multipliers, times LIPSCHITZ.
TARGET_PRICE = 10
STARTING = 11  # Set with X, QX, Y and QY: there is no trial point to judge yet.
ACCEPTED = 12
EVALUATIONS = 13  # Sweeps made by the projection's dual search.
# Σ EASE and Σ EASE·MEAN², the dual search's steepest slopes. Kept as EASE is.
STEEPEST_BUDGET = 14
STEEPEST_TARGET = 15
SCALARS = 16

# Vectors. The first two are all that a check needs.
X = 0
QX = 1
Y = 2
QY = 3
TRIAL = 4
QTRIAL = 5  # The caller puts Q·TRIAL here between iterations.
POINT = 6  # What is being projected.
MEAN = 7
LOWER = 8
UPPER = 9
METRIC = 10
RIDGE = 11
LINEAR = 12
EASE = 13  # 1 / METRIC. The kernel stores it when STARTING, so that no sweep divides.
VECTORS = 14

# The dual search stops at this error, relative to the sizes of the terms summed.
SEARCH_TOLERANCE = 1e-14
SEARCH_STEPS = 200
# Curvature is a difference of products; below this share of them it is rounding.
CURVATURE_SLACK = 1e-13
