"""The result of a run: running sums, stored draws, diagnostics and the saved format.

Other packages build a result with `Posterior(...)`, and read one with `result.contents_of`.
"""
