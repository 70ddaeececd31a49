"""The method: one step, and the blocks, retries and loops around it."""
