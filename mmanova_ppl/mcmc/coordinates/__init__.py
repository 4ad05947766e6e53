"""Coordinates in which the twin's posterior is nearly a standard normal.

`charts` has those of the covariances, and `conditional` those of the levels. The other files make
the rough estimates that both start from. Every change of variables carries its Jacobian, so a poor
estimate can only make sampling slower.
"""
