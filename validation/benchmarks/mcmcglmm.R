# Run two chains of MCMCglmm, one a core, and write the draws of the covariances.
# Arguments: the file to write, the tables' folder, the model, the prior, and each chain's draws.
arguments <- commandArgs(trailingOnly = TRUE)
read_table <- function(name) read.csv(file.path(arguments[2], paste0(name, ".csv")))
table <- read_table(arguments[3])
draws <- as.integer(arguments[5])
suppressMessages(library(MCMCglmm))

# With no prior, MCMCglmm stops on btdata with an ill-conditioned covariance.
batch <- switch(arguments[4],
  expanded = list(V = diag(2), nu = 2, alpha.mu = c(0, 0), alpha.V = diag(2) * 1000),
  weak = list(V = diag(2) * 0.02, nu = 3),
  strong = ,
  tutorial = list(V = diag(2), nu = 1.002)
)
if (arguments[3] == "btdata") {
  model <- list(
    fixed = cbind(tarsus, back) ~ trait - 1 + trait:sex + trait:hatchdate,
    random = ~ us(trait):fosternest + us(trait):dam,
    prior = list(G = list(batch, batch), R = list(V = diag(2), nu = 0.002))
  )
} else {
  table <- table[!is.na(table$bwt) | !is.na(table$tarsus), ]
  table$animal <- factor(table$animal)
  model <- list(
    fixed = cbind(bwt, tarsus) ~ trait - 1, random = ~ us(trait):animal,
    ginverse = list(animal = inverseA(read_table("gryphon_pedigree"))$Ainv),
    prior = list(G = list(batch), R = batch)
  )
}
burn_in <- 500
run_chain <- function(seed) {
  set.seed(seed)
  settings <- list(
    rcov = ~ us(trait):units, family = c("gaussian", "gaussian"), data = table,
    nitt = burn_in + draws, burnin = burn_in, thin = 1, verbose = FALSE
  )
  do.call(MCMCglmm, c(model, settings))$VCV
}
covariances <- parallel::mclapply(1:2, run_chain, mc.cores = 2)
write.csv(do.call(rbind, covariances), arguments[1], row.names = FALSE)
