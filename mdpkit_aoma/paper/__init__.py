"""The paper's results: its formulas, checks of each against another route, and its figures."""
