"""Gradients, fitting, smoothing, and the exact Kalman reference."""
