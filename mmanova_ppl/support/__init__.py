"""What every layer uses: errors, limits, seeds, threads, compiling, R-hat and ESS."""
