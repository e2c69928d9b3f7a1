"""Compiled loops over blocks of rows, and the one place where kernels are compiled."""
