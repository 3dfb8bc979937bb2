"""The names under which ``mp.diagnostics`` finds the tests of a fit with instruments.

An estimator gives its own by putting a ``TestResult`` of such a name in ``Estimate.tests``.
"""

HANSEN = "Hansen test"
SARGAN = "Sargan test"
DIFFERENCE = "Difference-in-Hansen test"
"""It may go on to say which instruments it tests."""
EXOGENEITY = "Exogeneity test"
CRAGG_DONALD = "Cragg-Donald F"
KLEIBERGEN_PAAP = "Kleibergen-Paap F"
# The name of a regressor follows these.
FIRST_STAGE = "First-stage F of "
CONDITIONAL = "Sanderson-Windmeijer F of "

WEAK = 10
"""A first-stage F below this is warned of (Staiger and Stock, 1997)."""
