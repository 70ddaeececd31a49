"""Parameters from data: maximum likelihood, profiles and posteriors."""
