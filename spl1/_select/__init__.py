"""Fit one task under many sets of row weights, and choose alpha by the results.

Nothing here knows an estimator.
"""
