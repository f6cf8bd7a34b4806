"""A file for each method: its function, then its thin layer."""
