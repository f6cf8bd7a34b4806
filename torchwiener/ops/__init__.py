"""The few heavy steps, each in a portable form and, where it pays, a fused one."""
