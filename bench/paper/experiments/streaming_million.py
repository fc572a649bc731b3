"""`streaming` at the paper's size: trained on 200K and grown to 1M, probing 10 of 500 lists.

By default it takes one seed, the shuffled order and the paper's PQ code. The rest arrives in two
batches, where the paper has eight: that changes only how often PQ is retrained on the way.
"""

from bench.paper.experiments import streaming

DEFAULTS = streaming.DEFAULTS | {
    "size": 1_000_000,
    "initial": 200_000,
    "nlist": 500,
    "sample": 65_536,
    "queries": 2000,
    "seeds": [42],
    "orders": ["shuffled"],
    "regimes": ["sub"],
}

run = streaming.run
