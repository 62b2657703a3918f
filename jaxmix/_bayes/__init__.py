"""Bayesian inference: priors, NUTS on the summed likelihood, and the posterior."""
