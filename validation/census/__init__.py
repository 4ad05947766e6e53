"""Other packages' worked examples, as our models, beside the answers that R gives.

| file         | holds                                                                  |
|--------------|------------------------------------------------------------------------|
| `calls`      | our call for each example that we can state                            |
| `examples`   | R's entries and tables, read from MMANOVA_REFERENCE, and their models  |
| `quantities` | a fit's draws and R's estimates, under the same names                  |
| `comparison` | the rule by which they agree                                           |
| `score`      | the count, and what the other examples need                            |
"""

from validation.census.examples import Example, entries, models

__all__ = ["Example", "entries", "models"]
