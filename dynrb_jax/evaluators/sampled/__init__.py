"""The evaluator for any H at a cost of N + P, by empirical interpolation.

A few samples, the *probes*, are evaluated in full. From them it fits the *rule* by which any other
sample gets its velocity from H's pointwise code at a few *sites*. The idea is that of
Chaturantabut and Sorensen (2010) and, for a moving basis, of Pagliantini and Vismara (2023).
"""
