"""Array kernels on padded, masked particles. The particle axis is always the last one."""
