"""From a PySCF object and options to a result.

A run goes through `session`, `preparation` (with `planning`), `integral_cache`, `tolerance` (with
`error_estimate`) and `result_record`. `forecast` stops after the plan.
"""
