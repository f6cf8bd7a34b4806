"""Triton building blocks that several operators share."""
