"""The warm time to a given error in the log-likelihood, for each method and each library."""
