"""Classical estimators: maximum likelihood, EM and autocovariance least squares."""
