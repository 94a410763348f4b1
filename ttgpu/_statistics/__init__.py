"""Factorising once, error bars, and the choice of the regularisation."""
