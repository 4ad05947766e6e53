"""Fits in which another sampler draws, and the twin's density vouches for the draws.

| file         | job                                                                  |
|--------------|----------------------------------------------------------------------|
| `in_passing` | the default with no closed form: a sampler runs while PyMC loads     |
| `stepped`    | `engine="pymc", sampler="gibbs"`: the sweep, inside `pm.sample`      |
| `verdicts`   | how many draws are tested, and how often, before they are given up   |
| `traces`     | `Model.from_trace`: anybody's draws of the twin, extended or not     |
"""
