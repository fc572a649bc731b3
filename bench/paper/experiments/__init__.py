"""One module an experiment.

A module's docstring is its help. `DEFAULTS` names the flags of `bench.paper.driver.FLAGS` that it
takes, with their defaults, and `run(data, options)` yields its tables as (title, rows).
"""
