"""Ways to take the two thin products of the ensemble's gradients, and to run with each."""
