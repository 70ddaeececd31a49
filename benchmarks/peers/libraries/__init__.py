"""A module for each library, imported only in that library's environment.

Each has ``build(workload, observations, mapping)``, which returns a function of a seed. That function filters
``workload.runs`` times and returns a row for each run: the log-likelihood, then any gradient by sorted parameter name.
"""
