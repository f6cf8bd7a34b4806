"""Numba building blocks that several operators share, written for the types of ops/simd."""
