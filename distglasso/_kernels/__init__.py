"""Compiled loops over blocks of rows, and the one place where kernels are compiled.

`jit` has the decorators and `simd` the vector operations, for the whole package. `tiles` and
`weights` are the inner loops of a pass over the data.
"""
