"""One file for each family: its defaults, log density, draws, note and saved form."""
