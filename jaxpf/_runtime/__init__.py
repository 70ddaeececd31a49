"""Compiled programs, the loop over chunks of steps, and the map over runs."""
