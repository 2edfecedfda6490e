"""Fitting arms to a log, by expectation maximisation."""
