"""Samples and labels for the classifier, from tables as people save them."""
