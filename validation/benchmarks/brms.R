# Fit btdata with brms's defaults, and write the draws of its standard deviations and correlations.
# Arguments: the file to write, and the table.
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[2])
suppressMessages(library(brms))

formula <- bf(mvbind(tarsus, back) ~ sex + hatchdate + (1 | p | dam) + (1 | q | fosternest))
fit <- brm(formula + set_rescor(TRUE), data = table, seed = 1, refresh = 0)
draws <- as_draws_df(fit, variable = "^(sd|cor|sigma|rescor)_", regex = TRUE)
write.csv(as.data.frame(draws), arguments[1], row.names = FALSE)
