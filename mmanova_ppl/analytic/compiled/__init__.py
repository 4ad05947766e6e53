"""The numba kernels. One small fit imports none of them, as numba takes longer to load."""
