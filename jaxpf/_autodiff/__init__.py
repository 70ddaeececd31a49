"""Everything that only a derivative needs."""
