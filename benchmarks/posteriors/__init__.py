"""Effective samples a second from a volatility model's posterior, beside particles and smcx."""
