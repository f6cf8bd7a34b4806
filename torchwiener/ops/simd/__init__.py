"""What kernels are written in: the vector dialect, threads, and the disk cache."""
