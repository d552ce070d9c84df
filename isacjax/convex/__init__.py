"""The cone programs and their back ends: the only home of cvxpy."""
