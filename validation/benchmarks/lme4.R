# Fit insteval by REML, and write its variances. Arguments: the file to write, and the table.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(lme4))

fit <- lmer(y ~ (1 | s) + (1 | d), data = read.csv(arguments[2]))
write.csv(as.data.frame(VarCorr(fit)), arguments[1], row.names = FALSE)
