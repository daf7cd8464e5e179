"""Headland's own estimator. The C core does the arithmetic; these modules decide what to believe."""

from headland.estimators.ukf.estimator import Ukf

ESTIMATOR = Ukf
