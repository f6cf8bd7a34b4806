"""Workloads, timers and subprocesses for the experiments in `benchmarks.figures.cuda`."""
