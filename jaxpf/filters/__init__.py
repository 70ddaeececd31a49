"""Particle filters other than the bootstrap filter."""
