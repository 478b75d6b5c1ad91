"""Kernel interpolation over the parameters. It knows no Hamiltonian.

The search for a fit runs on the host, where it compiles nothing. An `Interpolant` is its result, in
a form that JAX can run and differentiate.
"""
