"""The filter: its state, its one step, and the loops around that step."""
