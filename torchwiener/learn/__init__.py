"""Fit layers by gradient descent, and keep the result."""
