"""Fits of a train to samples of F."""
