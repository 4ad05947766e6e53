"""Fits in which another sampler draws, and the twin's density vouches for the draws.

| file       | job                                                                  |
|------------|----------------------------------------------------------------------|
| `sweep`    | the default for an unbalanced table: the sweep, while PyMC loads     |
| `stepped`  | `engine="pymc", sampler="gibbs"`: the same sweep, inside `pm.sample` |
| `verdicts` | how many draws are tested, and how often, before they are given up   |
| `traces`   | `Model.from_trace`: anybody's draws of the twin, extended or not     |
"""
