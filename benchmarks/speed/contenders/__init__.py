"""A module for each library, imported only in that library's environment.

Each has `prepare(work, problem, y)`, which returns the call to time. That call returns a list of
arrays, the same from every library:

    likelihood  the log-likelihood, one for each run
    gradient    the log-likelihood, and its derivatives by the parameters, Q and R
    filter      the filtered means and covariances
    smooth      the smoothed means and covariances
    means       the filtered means
    stream      the filtered means, from one call a row
    fit         the greatest log-likelihood, and the parameters there
    refit       the same, but timed within a process that has fitted before
"""
